//! What rebuilding one shard costs at each code, which is what local parities and rotated codes buy.

use anyhow::{Context, Result};
use restripe_client::Job;
use restripe_codes::{Plan, Scheme};
use serde::Deserialize;
use serde_json::{Value, json};

use crate::classroom::{
    codes::{Codes, Problem},
    scene,
    stage::Stage,
};

#[derive(Deserialize)]
pub struct Request {
    #[serde(flatten)]
    codes: Codes,
    #[serde(default)]
    cheap_repair: bool,
}

impl Request {
    /// The codes to compare, each for one stripe. The last is the one that is drawn.
    pub fn plans(&self) -> Result<Vec<Plan>, Problem> {
        let plan = self.codes.plan()?;
        let (from, to) = (plan.written(), plan.targets()[0]);
        // The code that survives as much with no local parities.
        let plain = Scheme::new(to.k(), to.tolerance())?;
        let local = if to == plain { Scheme::local(to.k(), 2, to.r() - 1).ok() } else { Some(to) };
        let mut codes = match self.cheap_repair {
            true => Vec::from_iter([plain].into_iter().chain(local)),
            false => vec![from, plain, to],
        };
        codes.dedup();
        let mut plans = codes.into_iter().map(|code| Plan::new(code, &[code])).collect::<Result<Vec<Plan>, _>>()?;
        if self.cheap_repair {
            plans.push(Plan::rotated(plain, &[plain]).map_err(|error| Problem::beside("to", error))?);
        }
        Ok(plans)
    }
}

/// Loses and rebuilds a data shard at each code. Returns the cluster of the last, and what to draw.
pub async fn compare(mut plans: Vec<Plan>) -> Result<(Stage, Value)> {
    let name = |plan: &Plan| format!("{}{}", plan.written(), if plan.is_rotated() { ", rotated" } else { "" });
    let (last, mut reports) = (plans.pop().context("there is no code")?, Vec::<(String, Job)>::new());
    for plan in plans {
        reports.push((name(&plan), Stage::for_repair(plan).await?.lose_and_repair().await?.0));
    }
    let mut stage = Stage::for_repair(last.clone()).await?;
    let before = stage.layout().clone();
    let (report, events) = stage.lose_and_repair().await?;
    reports.push((name(&last), report));
    let shard_bytes = before.stripes[0].shards[0].size_bytes;
    let answer = json!({
        "scene": scene::describe(&before, stage.layout()),
        "events": scene::events(events, shard_bytes),
        "bars": scene::bars(&reports, shard_bytes, None).0,
    });
    Ok((stage, answer))
}
