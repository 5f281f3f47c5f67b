//! Runs a design's tasks, on the coordinator or on nodes, and counts what they move.

use std::{sync::Arc, time::Duration};

use futures::future::join_all;
use parking_lot::Mutex;
use restripe_common::{Error, Result};
use restripe_model::NodeId;
use restripe_proto::v1;
use restripe_transfer::{BoundRecipe, Failure, Options, Outcome, Salvager, directory_version};
use tokio::time::timeout;

use super::{MAX_STREAMS, Workshop, design::Task};
use crate::{inspect::Known, jobs::Context};

/// A node that runs a recipe more slowly than this is given up on, even if it still answers pings.
const SLOWEST_RUN_BYTES_PER_SECOND: u64 = 1 << 20;
const RUN_ALLOWANCE: Duration = Duration::from_secs(30);

/// The fingerprints of every shard written. Once a task has failed, no more are begun.
pub async fn run_all(context: &Arc<Context>, tasks: &[Task], slice_timeout: Duration) -> Result<Known, Vec<Failure>> {
    let results = Mutex::new((Known::new(), Vec::<Failure>::new()));
    join_all(tasks.iter().map(|task| run_in_turn(context, task, slice_timeout, &results)).collect::<Vec<_>>()).await;
    let (written, failures) = results.into_inner();
    if failures.is_empty() { Ok(written) } else { Err(failures) }
}

async fn run_in_turn(
    context: &Arc<Context>,
    task: &Task,
    slice_timeout: Duration,
    results: &Mutex<(Known, Vec<Failure>)>,
) {
    let _turn = context.tasks.acquire().await;
    // A job with a rate limit runs one task at a time, and must not sit on streams that others could use.
    let streams = if context.pacer.rate().is_some() { 0 } else { task.work.stream_count().min(MAX_STREAMS) };
    let Workshop { conversion_streams, repair_streams, .. } = &context.cluster.workshop;
    let pool = if context.is_conversion() { conversion_streams } else { repair_streams };
    let _streams = pool.acquire_many(streams as u32).await;
    if !results.lock().1.is_empty() {
        return;
    }
    let outcome = match task.host {
        None => run_here(context, task, slice_timeout).await,
        Some(node) => run_on(context, node, &task.work, slice_timeout).await.unwrap_or_else(|error| {
            // Blaming a shard there steers the next attempt away from the node.
            let mut shards = task.work.writes.iter().chain(task.work.reads.iter().map(|read| &read.shard));
            let failure = Failure { shard: shards.find(|shard| shard.node == node).copied(), error };
            Outcome { result: Err(vec![failure]), transfers: Vec::new(), wire_bytes: 0 }
        }),
    };
    context.count(task, outcome.transfers, outcome.wire_bytes);
    let (written, failures) = &mut *results.lock();
    match outcome.result {
        Ok(fingerprints) => written.extend(task.work.writes.iter().map(|shard| shard.id).zip(fingerprints)),
        Err(more) => failures.extend(more),
    }
}

/// A task of its own, so that several recipes can use several cores.
async fn run_here(context: &Arc<Context>, task: &Task, slice_timeout: Duration) -> Outcome {
    let (context, work, salvaged_from) = (context.clone(), task.work.clone(), task.salvaged_from.clone());
    let running = tokio::spawn(async move {
        let (host, nodes) = (&context.cluster.host, Arc::new(context.peers.clone()));
        let options = Options { host: &**host, slice_timeout, pacer: &context.pacer };
        let Some(stripe) = salvaged_from else { return restripe_transfer::run(nodes, &work, options).await };

        let salvager = Salvager::new(host.clone(), nodes, stripe.code, stripe.shards);
        let options = Options { slice_timeout: Salvager::SLICE_TIMEOUT, ..options };
        let mut outcome = restripe_transfer::run(Arc::new(salvager.clone()), &work, options).await;
        outcome.transfers.retain(|transfer| transfer.direction() != v1::transfer::Direction::Read);
        outcome.transfers.extend(salvager.transfers());
        outcome
    });
    let stopped =
        |error| Outcome { result: Err(vec![Error::other(error).into()]), transfers: Vec::new(), wire_bytes: 0 };
    tokio_util::task::AbortOnDropHandle::new(running).await.unwrap_or_else(stopped)
}

async fn run_on(context: &Context, node: NodeId, work: &BoundRecipe, slice_timeout: Duration) -> Result<Outcome> {
    let request = v1::RunRequest {
        directory_version: directory_version(&context.cluster.roster.directory()),
        patience_ms: slice_timeout.as_millis() as u64,
        rate_limit: context.pacer.rate().unwrap_or(0),
        ..work.message()
    };
    let slowest =
        context.pacer.rate().map_or(SLOWEST_RUN_BYTES_PER_SECOND, |rate| (rate / 2).min(SLOWEST_RUN_BYTES_PER_SECOND));
    // The zeros that extend short shards are paced too.
    let paced_bytes = work.longest_subsymbol_bytes() * work.subsymbol_count() as u64;
    let limit = RUN_ALLOWANCE + slice_timeout + Duration::from_secs(paced_bytes / slowest);
    let mut client = context.peers.node(node)?;
    let answer =
        timeout(limit, client.run(request)).await.map_err(|_| Error::slow(format!("no answer in {limit:?}")))??;
    Outcome::parse(answer.into_inner(), work)
}
