//! Stores an object in groups of its own.
//!
//! A 100 MiB file at 4+1, planned for 8+2, is cut into four groups of eight data shards. For each group, the
//! coordinator allocates ten shards, the client encodes and writes them, and the coordinator seals the group once their
//! fingerprints prove the parities right. Then one commit makes all four groups visible together.

use std::sync::Arc;

use futures::{FutureExt, StreamExt, stream::FuturesUnordered};
use restripe_codes::Scheme;
use restripe_model::{Commit, ObjectSpec, PartId};
use restripe_proto::v1;
use restripe_transfer::{GroupWriter, call};
use tokio_util::task::AbortOnDropHandle;

use super::{lease::Lease, source::Splitter};
use crate::{Client, Error, Result, hash::Hasher};

/// While one group is synced and sealed, the next is already on its way.
const CONCURRENT_GROUPS: usize = 2;

/// Groups that are on the nodes and not yet visible. Dropping this abandons them.
pub struct Written {
    lease: Lease,
    request: v1::CommitRequest,
}

impl Written {
    /// Reads nothing of the object yet.
    pub fn begin(
        client: &Client,
        spec: &ObjectSpec,
        part: Option<PartId>,
        splitter: &Splitter<'_>,
    ) -> impl Future<Output = Result<Self>> + use<> {
        let (client, part) = (client.clone(), part.map(|part| part.message(&spec.key)));
        let begin = v1::BeginPutRequest { part: part.clone(), allocate: splitter.only_group(), ..spec.message() };
        async move {
            let (key, lease) = (begin.key.clone(), Lease::begin(&client, begin).await?);
            Ok(Self { request: v1::CommitRequest { upload: lease.id.clone(), key, part, ..Default::default() }, lease })
        }
    }

    pub async fn write(
        self,
        code: Scheme,
        mut splitter: Splitter<'_>,
        on_progress: Arc<dyn Fn(u64) + Send + Sync>,
    ) -> Result<Self> {
        let (Self { mut lease, request }, has_one_group) = (self, splitter.only_group().is_some());
        let writer = GroupWriter::new(lease.client.shared.store.clone(), lease.id.clone(), code, on_progress);
        let store = async {
            if has_one_group && let Some(data) = splitter.next().await? {
                return writer.store_in(lease.take_group(), data).await;
            }
            store_groups(&writer, &mut splitter).await.map(|()| None)
        };
        let seal = match store.await {
            Ok(seal) => seal,
            Err(error) => return Err(lease.give_up(error).await),
        };
        let request = v1::CommitRequest { size_bytes: splitter.offset, seal, ..request };
        Ok(Self { lease, request }.with_hash(splitter.hasher))
    }

    pub fn with_hash(mut self, hasher: Option<Hasher>) -> Self {
        self.request.attributes.extend(hasher.and_then(Hasher::finish));
        self
    }

    pub async fn commit(mut self, commit: Commit) -> Result<v1::Object> {
        let outcome = self.try_commit(commit).await;
        self.lease.end(outcome).await
    }

    /// Keeps the groups after a failure.
    pub async fn try_commit(
        &mut self,
        Commit { etag, attributes, precondition, only_adds, version }: Commit,
    ) -> Result<v1::Object> {
        let (client, etag, replaces) = (&self.lease.client, etag.unwrap_or_default(), precondition.message());
        let attributes = self.request.attributes.clone().into_iter().chain(attributes).collect();
        client.platform().failpoint("client.before_commit").await;
        let object = call!(
            client,
            commit,
            v1::CommitRequest {
                etag,
                attributes,
                replaces,
                only_adds,
                version: version.to_vec(),
                ..self.request.clone()
            }
        )
        .await?;
        self.lease.close();
        Ok(object)
    }
}

async fn store_groups(writer: &Arc<GroupWriter>, splitter: &mut Splitter<'_>) -> Result<()> {
    let mut storing = FuturesUnordered::new();
    let joined = |result: Result<Result<()>, tokio::task::JoinError>| result.map_err(Error::other)?;
    while let Some(data) = splitter.next().await? {
        storing.push(AbortOnDropHandle::new(tokio::spawn(writer.clone().store(data))).map(joined));
        // Waiting for the nodes costs less than a temporary file.
        while storing.len() == CONCURRENT_GROUPS || (!storing.is_empty() && splitter.is_short_of_memory()) {
            storing.next().await.transpose()?;
        }
    }
    while storing.next().await.transpose()?.is_some() {}
    Ok(())
}
