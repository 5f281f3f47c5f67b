//! The catalog in etcd, for any number of coordinators.

mod paging;
mod quota;
mod wire;

use std::{
    ops::Range,
    sync::{
        Arc, OnceLock,
        atomic::{AtomicUsize, Ordering},
    },
    time::Duration,
};

use async_trait::async_trait;
use parking_lot::Mutex;
use prost::Message;
use restripe_common::{Error, ErrorKind, Reason, Result, timeouts, timeouts::in_time};
use restripe_transfer::rpc::Dialer;
use tokio::time::{Instant, sleep};
use tonic::{Request, client::Grpc, codegen::http::uri::PathAndQuery};
use tonic_prost::ProstCodec;

use super::engine::{Condition, Engine, Entry, Expect, RawKey, Reply, Transaction, View, only};

/// A page of the largest records.
const MAX_RESPONSE_BYTES: usize = 256 << 20;

/// etcd tells these cases apart only by their messages, which are part of its interface.
fn translate(status: tonic::Status) -> Error {
    let says = |text: &str| status.message().contains(text);
    if says("has been compacted") || says("is a future revision") {
        Error::conflict("etcd compacted its history during a long read. Try again").because(Reason::RevisionGone)
    } else if says("database space exceeded") {
        Error::full(quota::FULL).because(Reason::QuotaReached)
    } else if says("too many requests") {
        Error::unreachable(status.message())
    } else {
        status.into()
    }
}

#[derive(Clone)]
pub struct Etcd {
    shared: Arc<Shared>,
    /// The revision that reads see, if it is not the latest.
    at: Option<u64>,
}

struct Shared {
    dialer: Dialer,
    members: Vec<String>,
    current: AtomicUsize,
    prefix: Vec<u8>,
    history: Option<Duration>,
    /// A revision, and when it was the latest.
    mark: Mutex<Option<(u64, Instant)>>,
    condition: Mutex<Condition>,
    quota: quota::Quota,
    pager: paging::Pager,
}

impl Etcd {
    /// `dialer` must not carry the cluster's token. With `history`, older revisions are compacted away.
    pub fn new(dialer: &Dialer, members: &str, prefix: &str, history: Option<Duration>) -> Result<Self> {
        let shared = Shared {
            // etcd closes a connection that pings more often than every five seconds.
            dialer: dialer.with_silence_limit(Duration::from_secs(60)),
            members: dialer.parse_addresses(members, "--etcd-ca")?,
            current: AtomicUsize::new(0),
            prefix: format!("{}/", prefix.trim_end_matches('/')).into_bytes(),
            history,
            mark: Mutex::default(),
            condition: Mutex::default(),
            quota: Default::default(),
            pager: Default::default(),
        };
        Ok(Self { shared: Arc::new(shared), at: None })
    }

    fn key(&self, key: &[u8]) -> Vec<u8> {
        [&self.shared.prefix, key].concat()
    }

    fn current_member(&self) -> &str {
        let Shared { members, current, .. } = &*self.shared;
        &members[current.load(Ordering::Relaxed) % members.len()]
    }

    async fn call_member<Q: Message + 'static, A: Message + Default + 'static>(
        &self,
        member: &str,
        path: &'static str,
        request: Q,
    ) -> Result<A> {
        let mut client = Grpc::new(self.shared.dialer.link(member, &[])?).max_decoding_message_size(MAX_RESPONSE_BYTES);
        let call = async {
            client.ready().await.map_err(Error::unreachable)?;
            let answer = client.unary(Request::new(request), PathAndQuery::from_static(path), ProstCodec::default());
            answer.await.map(|answer| answer.into_inner()).map_err(translate)
        };
        in_time(timeouts::CATALOG_SERVER, call).await
    }

    /// Any error may be one member's own, as with a learner or a bad disk, so the others are asked too.
    async fn call<Q: Message + Clone + 'static, A: Message + Default + 'static>(
        &self,
        path: &'static str,
        request: Q,
    ) -> Result<A> {
        let Shared { dialer, members, current, .. } = &*self.shared;
        let (give_up, mut refusals_in_a_row) = (Instant::now() + timeouts::CATALOG_OUTAGE, 0);
        loop {
            let turn = current.load(Ordering::Relaxed);
            let member = &members[turn % members.len()];
            let error = match self.call_member(member, path, request.clone()).await {
                Ok(answer) => return Ok(answer),
                Err(error) => error,
            };
            if error.reason() == Some(Reason::QuotaReached) {
                *self.shared.condition.lock() = Condition::Unwritable(quota::FULL.to_owned());
            }
            if matches!(error.reason(), Some(Reason::RevisionGone | Reason::QuotaReached)) {
                return Err(error);
            }
            current.compare_exchange(turn, turn + 1, Ordering::Relaxed, Ordering::Relaxed).ok();
            let is_passing = matches!(error.kind(), ErrorKind::Unreachable | ErrorKind::Slow);
            refusals_in_a_row = if is_passing { 0 } else { refusals_in_a_row + 1 };
            if refusals_in_a_row == members.len() {
                return Err(Error::other(format!("etcd at {member}: {error}")));
            }
            if Instant::now() >= give_up {
                return Err(Error::unreachable(format!("cannot reach etcd at {}: {error}", members.join(", "))));
            }
            if is_passing {
                dialer.forget(member);
                sleep(Duration::from_millis(100)).await;
            }
        }
    }

    fn range_request(&self, keys: Range<RawKey>, limit: usize, at: Option<u64>) -> wire::RangeRequest {
        let (key, range_end) = (self.key(&keys.start), self.key(&keys.end));
        wire::RangeRequest { key, range_end, limit: limit as i64, revision: at.unwrap_or(0) as i64 }
    }

    async fn read(&self, keys: Range<RawKey>, limit: usize, at: Option<u64>) -> Result<wire::RangeResponse> {
        self.call("/etcdserverpb.KV/Range", self.range_request(keys, limit, at)).await
    }

    fn entry(&self, mut found: wire::KeyValue) -> Entry {
        let key = found.key.split_off(self.shared.prefix.len());
        Entry { key, value: found.value, revision: found.mod_revision as u64 }
    }
}

#[async_trait]
impl View for Etcd {
    async fn revision(&self) -> Result<u64> {
        match self.at {
            Some(revision) => Ok(revision),
            None => Ok(self.read(RawKey::new()..vec![0], 1, None).await?.header.revision as u64),
        }
    }

    fn shares_revisions(&self) -> bool {
        true
    }

    async fn range(&self, keys: Range<RawKey>, limit: usize) -> Result<Vec<Entry>> {
        // One page may take several calls, which must all see the same revision.
        let first = &OnceLock::new();
        let fetch = |keys: Range<RawKey>, limit: usize| async move {
            let answer = self.read(keys, limit, self.at.or(first.get().copied())).await?;
            first.get_or_init(|| answer.header.revision as u64);
            Ok((answer.kvs.into_iter().map(|found| self.entry(found)).collect(), answer.count as usize))
        };
        self.shared.pager.read(keys, limit, fetch).await
    }

    /// A transaction that only reads looks many keys up in one round trip.
    async fn entries(&self, keys: Vec<RawKey>) -> Result<Vec<Option<Entry>>> {
        let mut entries = Vec::new();
        for batch in keys.chunks(Transaction::MAX_OPERATIONS) {
            let lookup = |key: &RawKey| wire::Operation {
                range: Some(self.range_request(only(key.clone()), 1, self.at)),
                ..Default::default()
            };
            let request = wire::TxnRequest { compare: Vec::new(), success: batch.iter().map(lookup).collect() };
            let answer: wire::TxnResponse = self.call("/etcdserverpb.KV/Txn", request).await?;
            if answer.responses.len() != batch.len() {
                return Err(Error::other("etcd has left some lookups unanswered"));
            }
            entries.extend(answer.responses.into_iter().map(|own| own.range?.kvs.pop().map(|found| self.entry(found))));
        }
        Ok(entries)
    }
}

#[async_trait]
impl Engine for Etcd {
    async fn send(&self, transaction: Transaction) -> Reply {
        let compare = |(key, expect): (RawKey, Expect)| {
            let (result, revision) = match expect {
                Expect::Absent => (wire::EQUAL, 0),
                Expect::At(revision) => (wire::EQUAL, revision as i64),
                Expect::Present => (wire::GREATER, 0),
            };
            wire::Compare {
                result,
                target: wire::TARGET_MOD_REVISION,
                key: self.key(&key),
                mod_revision: Some(revision),
            }
        };
        let operation = |(key, value): (RawKey, Option<Vec<u8>>)| match value {
            Some(value) => {
                wire::Operation { put: Some(wire::Write { key: self.key(&key), value }), ..Default::default() }
            }
            None => wire::Operation {
                delete: Some(wire::Write { key: self.key(&key), value: Vec::new() }),
                ..Default::default()
            },
        };
        let request = wire::TxnRequest {
            compare: transaction.expectations.into_iter().map(compare).collect(),
            success: transaction.writes.into_iter().map(operation).collect(),
        };
        match self.call("/etcdserverpb.KV/Txn", request).await {
            Ok(wire::TxnResponse { succeeded: true, header, .. }) => Reply::Applied(header.revision as u64),
            Ok(wire::TxnResponse { succeeded: false, .. }) => Reply::Unmet,
            Err(error) => Reply::Unknown(error),
        }
    }

    async fn snapshot(&self) -> Result<Box<dyn View>> {
        Ok(Box::new(Self { at: Some(self.revision().await?), shared: self.shared.clone() }))
    }

    fn is_exclusive(&self) -> bool {
        false
    }

    fn condition(&self) -> Condition {
        self.shared.condition.lock().clone()
    }

    async fn tidy(&self) -> Result<()> {
        let (Shared { dialer, quota, condition, .. }, member) = (&*self.shared, self.current_member());
        let found = match self.call_member(member, "/etcdserverpb.Maintenance/Status", ()).await {
            Ok(status) => quota.judge(dialer, member, &status).await,
            // A proxy may not pass this call on. The next write then tells whether etcd is still full.
            Err(_) => Condition::Sound,
        };
        *condition.lock() = found;
        self.compact().await
    }
}

impl Etcd {
    /// By default etcd keeps every revision, until it is full and refuses all writes.
    async fn compact(&self) -> Result<()> {
        let mark = *self.shared.mark.lock();
        if self.shared.history.is_none_or(|history| mark.is_some_and(|(_, when)| when.elapsed() < history)) {
            return Ok(());
        }
        let latest = self.revision().await?;
        *self.shared.mark.lock() = Some((latest, Instant::now()));
        let Some((revision, _)) = mark else { return Ok(()) };
        match self
            .call::<_, ()>("/etcdserverpb.KV/Compact", wire::CompactionRequest { revision: revision as i64 })
            .await
        {
            // Another coordinator got there first.
            Err(error) if error.reason() == Some(Reason::RevisionGone) => Ok(()),
            outcome => outcome,
        }
    }
}
