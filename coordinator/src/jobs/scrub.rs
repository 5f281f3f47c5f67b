//! Has nodes verify their own shards, and checks parities by fingerprint. No payload crosses the network.

use futures::{StreamExt, TryStreamExt};
use restripe_common::{ErrorKind, Result};
use restripe_model::{Group, Shard, wrong_parities};
use restripe_proto::v1::check_request::Depth;

use super::{
    context::{CONCURRENT_REWORKS, Context},
    repair::repair_group,
};
use crate::{
    catalog::{Catalog, RollCall, Stored, codes, contents, key, keys, record},
    health::Health,
    membership::Membership,
    rework::Options,
};

pub async fn run(catalog: &Catalog, membership: &Membership, health: &Health, context: &Context) -> Result<()> {
    let mut roll_call = RollCall::default();
    let (mut pages, mut total_bytes, mut damaged_records) = (catalog.pages(key::under(b"")), 0, 0);
    while let Some(page) = pages.try_next().await? {
        damaged_records += page.iter().filter(|entry| record::check(entry).is_err()).count() as u64;
        page.iter().for_each(|entry| roll_call.meet(entry));
        let groups = page.iter().filter_map(|entry| keys::GROUPS.parse(entry)?.ok());
        total_bytes += groups.map(|group| group.value.length()).sum::<u64>();
    }
    damaged_records += roll_call.finish(catalog).await?.len() as u64;
    context.progress.report(|report| (report.total_bytes, report.damaged_records) = (total_bytes, damaged_records));

    let groups = catalog.scan(keys::GROUPS.all().after(&context.progress.resume_point()));
    let mut scrubbed = groups
        .map_ok(|group| scrub(catalog, membership, health, context, group))
        .try_buffered(CONCURRENT_REWORKS)
        .boxed();
    while let Some(group) = scrubbed.try_next().await? {
        context.progress.report(|report| report.done_bytes += group.value.length());
        context.progress.advance(group.key.to_vec(), group.value.length());
    }
    context.progress.check_failures()
}

async fn scrub(
    catalog: &Catalog,
    membership: &Membership,
    health: &Health,
    context: &Context,
    stored: Stored<Group>,
) -> Result<Stored<Group>> {
    let group = &stored.value;
    // A put is still writing it, and checks it before it commits.
    if !group.is_sealed() {
        return Ok(stored);
    }
    context.executor.pacer.take(group.stored_bytes()).await;
    let findings =
        membership.inspect(&context.executor.peers, group.shards().copied().collect(), Depth::Contents).await;
    let (mut wrong, mut lost_stripes) = (0, 0);
    for stripe in &group.stripes {
        let shards = group.shards_of(stripe);
        let code = match codes::get(catalog, stripe.code).await {
            Err(error) if error.kind() == ErrorKind::Damaged => {
                context.progress.fail(&group.name(keys::content_of_group(&stored.key)?), error);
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
    if damaged.len() + unreachable.len() + wrong == 0 || contents::is_current(catalog, &stored).await? {
        context.progress.report(|report| {
            report.checked_shards += (findings.sound.len() + damaged.len()) as u64;
            report.damaged_shards += (damaged.len() + wrong) as u64;
            report.unreachable_shards += unreachable.len() as u64;
            report.lost_stripes += lost_stripes;
        });
    }
    if !damaged.is_empty() {
        health.suspect(&stored.key);
    }
    // Its node sees nothing amiss with a wrong parity, so a later repair would not find it.
    if wrong > 0 {
        repair_group(catalog, context, stored.key.clone(), &Options::repair(&[])).await?;
    }
    Ok(stored)
}
