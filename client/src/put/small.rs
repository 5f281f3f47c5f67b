//! Stores small objects that arrive together in one pack.
//!
//! A put that finds none before it is stored at once, alone. Of 32 that come together, the other 31 queue up behind
//! that one, and the next turn takes them all: one group of shards, and one commit.

use std::{sync::Arc, time::Duration};

use bytes::Bytes;
use futures::future::join_all;
use restripe_common::Reason;
use restripe_model::{Commit, ObjectSpec, PackLayout, is_small, limits};
use restripe_proto::v1;
use restripe_transfer::{GroupData, GroupWriter, Input, call};
use tokio::{sync::oneshot, time::timeout};
use tokio_util::sync::CancellationToken;

use super::{
    alone::Written,
    encrypt, inline,
    lease::Lease,
    queue::{Queue, SmallPut, Waiting, Way},
    source::{Source, Splitter},
};
use crate::{
    Client, Error, Result,
    encryption::{Protection, needs_encryption},
};

/// A put goes without a turn after this, so that a batch that has met a slow node holds up no other.
const MAX_WAIT: Duration = Duration::from_millis(200);
/// How long a queue that has fallen idle remembers how many callers it had.
const IDLE_QUEUE: Duration = Duration::from_millis(50);

/// A put is refused when its batch is. That happens only a few times, each with fewer or other companions.
const MAX_ATTEMPTS: usize = 64;

pub async fn put(
    client: &Client,
    (spec, bytes): (&ObjectSpec, &Bytes),
    commit: Commit,
    way: Way,
    protection: &Protection,
) -> Result<v1::Object> {
    // Checked here, because in a batch one bad put would fail them all.
    let mut attributes = spec.attributes.clone();
    attributes.extend(commit.attributes.clone());
    limits::check_attributes(commit.etag.as_deref().unwrap_or_default(), &attributes)?;

    let (mut key, mut attempts) = (client.new_key(&spec.key, protection).await?, 0);
    loop {
        let (mut spec, mut bytes) = (spec.clone(), bytes.clone());
        if let Some(key) = &key {
            bytes = encrypt::blocks(&key.begin(client, &mut spec), &bytes, 0, bytes.len() as u64);
        }
        let (name, is_over) = (spec.key.clone(), CancellationToken::new());
        let outcome = attempt(client, SmallPut { way, spec, bytes, commit: commit.clone(), is_over }).await;
        let is_full = outcome.as_ref().is_err_and(|error| error.reason() == Some(Reason::PackFull));
        attempts += 1;
        if attempts == MAX_ATTEMPTS || !(is_full || needs_encryption(&outcome)) {
            return outcome;
        } else if needs_encryption(&outcome) && key.is_none() {
            key = Some(client.key_for_bucket(&name).await?);
        }
    }
}

async fn attempt(client: &Client, put: SmallPut) -> Result<v1::Object> {
    // Encryption may have made it too large for a pack.
    if !is_small(put.bytes.len() as u64) {
        require_bucket(client, put.bucket()).await?;
        return store_alone(client, &put).await;
    }
    let put = Arc::new(put);
    let (_guard, (answer, answered)) = (put.is_over.clone().drop_guard(), oneshot::channel());
    let queue = client.shared.queues.join(Waiting { put: put.clone(), answer });
    // A task of its own, so that a caller who leaves does not take the rest of its batch along.
    tokio::spawn(lead(client.clone(), queue, put));
    answered.await.map_err(Error::other)?
}

/// Waits for a turn, and stores `put` with its companions, unless it has gone with an earlier put.
async fn lead(client: Client, queue: Arc<Queue>, put: Arc<SmallPut>) {
    let turn = put.is_over.run_until_cancelled(timeout(MAX_WAIT, queue.turn.lock())).await;
    if matches!(turn, Some(Ok(_))) && queue.holds(&put) {
        queue.wait_for_returning_callers().await;
    }
    let mut batch = queue.take_batch(&put);
    // Those that could not join this batch have nothing to wait for.
    let turn = turn.filter(|_| queue.is_empty());
    batch.sort_by(|a, b| a.put.spec.key.cmp(&b.put.spec.key));
    let (puts, answers): (Vec<Arc<SmallPut>>, Vec<_>) = batch.into_iter().map(|one| (one.put, one.answer)).unzip();
    let store = async {
        if let Some(outcomes) = inline::store(&client, &puts).await? {
            return Ok(outcomes);
        }
        require_bucket(&client, puts.iter().find_map(|put| put.bucket())).await?;
        match &puts[..] {
            [only] => Ok(vec![store_alone(&client, only).await]),
            _ => store_pack(&client, &puts).await,
        }
    };
    let all_have_left = join_all(puts.iter().map(|put| put.is_over.cancelled()));
    let outcomes = tokio::select! {
        biased;
        _ = all_have_left => return,
        stored = store => stored.unwrap_or_else(|error| vec![Err(error); puts.len()]),
    };
    queue.note_answers(answers.len());
    answers.into_iter().zip(outcomes).for_each(|(answer, outcome)| _ = answer.send(outcome));
    drop((turn, puts, put));
    tokio::time::sleep(IDLE_QUEUE).await;
}

async fn require_bucket(client: &Client, name: Option<&str>) -> Result<()> {
    let Some(name) = name else { return Ok(()) };
    client.session().bucket(name).await.map(drop)
}

/// A pack of one would have the same shards, and more records.
async fn store_alone(client: &Client, SmallPut { spec, bytes, commit, .. }: &SmallPut) -> Result<v1::Object> {
    let source = Source::Sized { input: Input::Memory(bytes.clone()), size_bytes: bytes.len() as u64 };
    let splitter = Splitter::new(source, &spec.plan, limits::FULL_PACK_BYTES, client)?;
    let written = Written::begin(client, spec, None, &splitter).await?;
    written.write(spec.plan.written(), splitter, Arc::new(drop)).await?.commit(commit.clone()).await
}

async fn store_pack(client: &Client, puts: &[Arc<SmallPut>]) -> Result<Vec<Result<v1::Object>>> {
    let (spec, sizes) = (&puts[0].spec, Vec::from_iter(puts.iter().map(|put| put.bytes.len() as u64)));
    let layout = PackLayout::new(0, &sizes, &spec.plan);
    let data = GroupData::of_pack(&layout, layout.fill(&[], puts.iter().map(|put| &put.bytes)));
    let PackLayout { size_bytes, subsymbol_bytes, .. } = layout;
    let allocate = Some(v1::AllocateRequest { length: size_bytes, subsymbol_bytes, ..Default::default() });
    let key = puts.iter().find(|put| put.spec.encryption.is_none()).map_or(String::new(), |put| put.spec.key.clone());
    let mut lease = Lease::begin(client, v1::BeginPutRequest { key, allocate, ..puts[0].begin_pack() }).await?;
    let writer = GroupWriter::new(client.shared.store.clone(), lease.id.clone(), spec.plan.written(), Arc::new(drop));
    let committed = async {
        let seal = writer.store_in(lease.take_group(), data).await?;
        client.platform().failpoint("client.before_commit").await;
        // Only now, since a caller who has given up meanwhile may have put something newer under its key.
        let members = puts.iter().zip(&layout.offsets).map(|(put, &offset)| put.member(offset)).collect();
        call!(client, commit_pack, v1::CommitPackRequest { pack: lease.id.clone(), size_bytes, members, seal }).await
    };
    let committed = committed.await;
    Ok(lease.end(committed).await?.outcomes.into_iter().map(crate::objects::outcome).collect())
}
