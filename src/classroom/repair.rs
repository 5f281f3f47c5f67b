//! What rebuilding one shard costs at each code, which is what a local parity buys.

use anyhow::Result;
use restripe_client::Job;
use restripe_codes::{Plan, Scheme};
use serde_json::{Value, json};

use crate::classroom::{scene, stage::Stage};

/// Loses and rebuilds a data shard at the plan's two codes. Returns the cluster of the second, and what to draw.
pub async fn compare(plan: &Plan) -> Result<(Stage, Value)> {
    let (from, to) = (plan.written(), plan.targets()[0]);
    // The code that survives as much with no local parities.
    let plain = Some(Scheme::new(to.k(), to.tolerance())?).filter(|plain| ![from, to].contains(plain));
    let mut reports: Vec<(String, Job)> = Vec::new();
    for code in [from].into_iter().chain(plain) {
        reports.push((code.to_string(), Stage::for_repair(code).await?.lose_and_repair().await?.0));
    }
    let mut stage = Stage::for_repair(to).await?;
    let before = stage.layout().clone();
    let (report, events) = stage.lose_and_repair().await?;
    reports.push((to.to_string(), report));
    let shard_bytes = before.stripes[0].shards[0].size_bytes;
    let answer = json!({
        "scene": scene::describe(&before, stage.layout()),
        "events": scene::events(events, shard_bytes),
        "bars": scene::bars(&reports, shard_bytes, None).0,
    });
    Ok((stage, answer))
}
