//! Has nodes verify their own shards, and checks parities by fingerprint. No payload crosses the network.

use std::sync::Arc;

use futures::{StreamExt, TryStreamExt};
use restripe_common::{ErrorKind, Result};
use restripe_model::{Group, Shard};
use restripe_proto::{v1, v1::check_request::Depth};

use super::{Context, context::CONCURRENT_REWORKS, mend::mend};
use crate::{
    catalog::{Stored, keys, pages, record},
    inspect::wrong_parities,
    rework::Order,
};

pub async fn run(context: &Arc<Context>) -> Result<()> {
    let catalog = &context.cluster.catalog;
    let (mut pages, mut total_bytes, mut damaged_records) = (pages(catalog.engine().clone(), keys::under(b"")), 0, 0);
    while let Some(page) = pages.try_next().await? {
        damaged_records += page.iter().filter(|entry| record::check(entry).is_err()).count() as u64;
        let objects = page.iter().filter(|entry| entry.key.starts_with(keys::OBJECTS));
        total_bytes += objects.flat_map(Stored::<v1::Object>::parse).map(|object| object.value.size_bytes).sum::<u64>();
    }
    context.report(|report| (report.total_bytes, report.damaged_records) = (total_bytes, damaged_records));

    let worker = context.clone();
    let groups = catalog.scan::<Group>(keys::under_after(keys::GROUPS, &context.resume_point()));
    let mut scrubbed =
        groups.map_ok(move |group| scrub(worker.clone(), group)).try_buffered(CONCURRENT_REWORKS).boxed();
    while let Some(group) = scrubbed.try_next().await? {
        context.report(|report| report.done_bytes += group.value.length());
        context.advance(group.key, group.value.length());
    }
    context.verdict()
}

async fn scrub(context: Arc<Context>, stored: Stored<Group>) -> Result<Stored<Group>> {
    let (cluster, group) = (&context.cluster, &stored.value);
    // A put is still writing it, and checks it before it commits.
    if !group.sealed {
        return Ok(stored);
    }
    context.pacer.take(group.stored_bytes()).await;
    let findings = cluster.inspect(&context.peers, group.shards().copied().collect(), Depth::Contents).await;
    let (mut wrong, mut lost_stripes) = (0, 0);
    for stripe in &group.stripes {
        let shards = group.shards_of(stripe);
        let code = match cluster.catalog.code(stripe.code).await {
            Err(error) if error.kind() == ErrorKind::Damaged => {
                context.fail(&group.key, error);
                continue;
            }
            code => code?,
        };
        wrong += wrong_parities(&code, &shards, &findings.sound).len();
        lost_stripes += u64::from(!findings.can_recover(&code, &shards));
    }
    let unsound = group.shards().filter(|shard| !findings.is_sound(shard));
    let (unreachable, damaged): (Vec<&Shard>, Vec<&Shard>) =
        unsound.partition(|shard| findings.silent.contains(&shard.node));
    if damaged.len() + unreachable.len() + wrong == 0 || cluster.is_current(&stored).await? {
        context.report(|report| {
            report.checked_shards += (findings.sound.len() + damaged.len()) as u64;
            report.damaged_shards += (damaged.len() + wrong) as u64;
            report.unreachable_shards += unreachable.len() as u64;
            report.lost_stripes += lost_stripes;
        });
    }
    // Its node sees nothing amiss with a wrong parity, so a later repair would not find it.
    if wrong > 0 {
        mend(&context, &stored.key, &Order::mend(None)).await?;
    }
    Ok(stored)
}
