//! Stores small objects that arrive together in one pack.
//!
//! A put that finds none before it is stored at once, alone. Of 32 that come together, the other 31 queue up behind
//! that one, and the next turn takes them all: one group of shards, and one commit.

use std::{sync::Arc, time::Duration};

use bytes::Bytes;
use futures::future::join_all;
use restripe_model::{Commit, ObjectSpec, PackLayout, limits};
use restripe_proto::v1;
use restripe_transfer::{GroupData, GroupWriter, Input, call};
use tokio::{sync::oneshot, time::timeout};
use tokio_util::sync::CancellationToken;

use super::{
    alone::Written,
    inline,
    lease::Lease,
    queue::{Queue, SmallPut, Waiting, Way},
    source::{Source, Splitter},
};
use crate::{Client, Error, Result};

/// A put goes without a turn after this, so that a batch that has met a slow node holds up no other.
const MAX_WAIT: Duration = Duration::from_millis(200);
/// How long a queue that has fallen idle remembers how many callers it had.
const IDLE_QUEUE: Duration = Duration::from_millis(50);

pub async fn put(client: &Client, spec: ObjectSpec, bytes: Bytes, commit: Commit, way: Way) -> Result<v1::Object> {
    // Checked here, because in a batch one bad put would fail them all.
    let mut attributes = spec.attributes.clone();
    attributes.extend(commit.attributes.clone());
    limits::check_attributes(commit.etag.as_deref().unwrap_or_default(), &attributes)?;

    let put = Arc::new(SmallPut { way, spec, bytes, commit, is_over: CancellationToken::new() });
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
        if let Some(bucket) = puts.iter().find_map(|put| put.bucket()) {
            client.session().bucket_created_ms(bucket).await?;
        }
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

/// A pack of one would have the same shards, and more records.
async fn store_alone(client: &Client, SmallPut { spec, bytes, commit, .. }: &SmallPut) -> Result<v1::Object> {
    let source = Source::Sized { input: Input::Memory(bytes.clone()), size_bytes: bytes.len() as u64 };
    let splitter = Splitter::new(source, &spec.plan, limits::FULL_PACK_BYTES, client)?;
    Written::write(client, spec, None, splitter, Arc::new(drop)).await?.commit(commit.clone()).await
}

async fn store_pack(client: &Client, puts: &[Arc<SmallPut>]) -> Result<Vec<Result<v1::Object>>> {
    let (spec, sizes) = (&puts[0].spec, Vec::from_iter(puts.iter().map(|put| put.bytes.len() as u64)));
    let layout = PackLayout::new(0, &sizes, &spec.plan);
    let data = GroupData::of_pack(&layout, layout.fill(&[], puts.iter().map(|put| &put.bytes)));
    let PackLayout { size_bytes, subsymbol_bytes, .. } = layout;
    let allocate = Some(v1::AllocateRequest { length: size_bytes, subsymbol_bytes, ..Default::default() });
    let mut lease = Lease::begin(client, v1::BeginPutRequest { allocate, ..puts[0].begin_pack() }).await?;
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
