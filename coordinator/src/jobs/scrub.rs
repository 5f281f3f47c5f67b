//! Has nodes verify their own shards, and checks parities by fingerprint. No payload crosses the network.

use std::sync::Arc;

use futures::{StreamExt, TryStreamExt};
use restripe_proto::{Result, v1, v1::check_request::Depth};
use restripe_transfer::{Group, Shard};

use super::{Context, context::CONCURRENT_REWORKS, mend::mend};
use crate::{
    catalog::{Stored, keys},
    inspect::wrong_parities,
};

pub async fn run(context: &Arc<Context>) -> Result<()> {
    let catalog = &context.cluster.catalog;
    let (mut objects, mut total_bytes) = (catalog.scan::<v1::Object>(keys::under(keys::OBJECTS)), 0);
    while let Some(object) = objects.try_next().await? {
        total_bytes += object.value.size_bytes;
    }
    context.report(|report| report.total_bytes = total_bytes);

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
    context.pacer.take(group.stored_bytes()).await;
    let findings = cluster.inspect(&context.peers, group.shards().copied().collect(), Depth::Contents).await;
    let (mut wrong, mut lost_stripes) = (0, 0);
    for stripe in &group.stripes {
        let shards = group.shards_of(stripe);
        wrong += wrong_parities(&cluster.catalog.code(stripe.code).await?, &shards, &findings.sound).len();
        lost_stripes +=
            u64::from(shards.iter().filter(|shard| findings.is_sound(shard)).count() < stripe.members.len());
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
        mend(&context, &stored.key, None).await?;
    }
    Ok(stored)
}
