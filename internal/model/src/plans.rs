//! Codes and plans as they arrive in requests and records.

use std::{num::NonZero, sync::LazyLock};

use lru::LruCache;
use parking_lot::Mutex;
use prost::Message;
use restripe_codes::{Plan, Scheme};
use restripe_common::{Error, Result};
use restripe_proto::v1;

use crate::{ShardId, limits};

const CACHED: NonZero<usize> = NonZero::new(64).unwrap();

pub fn parse_scheme(text: &str) -> Result<Scheme> {
    text.parse().map_err(code_error)
}

/// The layout that moves least, of those within the limits. With no targets, the default plan: merging in pairs.
pub fn plan_for(written: Scheme, targets: &[Scheme], cheap_repair: bool) -> Result<Plan> {
    let plan = for_raises(written, targets, cheap_repair)?;
    if targets.iter().all(|&target| plan.for_split(target).is_none()) {
        return Ok(plan);
    }
    // Choosing means planning every step of every layout, which is too slow to do for each small put.
    static CHOSEN: LazyLock<Mutex<LruCache<Vec<Scheme>, Plan>>> = LazyLock::new(|| Mutex::new(LruCache::new(CACHED)));
    let choose = || Plan::cheapest(written, targets).ok().filter(|best| check_plan(best).is_ok()).unwrap_or(plan);
    Ok(CHOSEN.lock().get_or_insert([&[written], targets].concat(), choose).clone())
}

fn for_raises(written: Scheme, targets: &[Scheme], cheap_repair: bool) -> Result<Plan> {
    match (cheap_repair, targets) {
        (true, _) => Plan::rotated(written, targets).map_err(code_error),
        (false, []) => Ok(Plan::pairs(written)),
        (false, _) => Plan::new(written, targets).map_err(code_error),
    }
}

/// The plan for writing anew, at `code`, what was first written with `plan`: whatever of that lies ahead. It has cheap
/// repair if `code` can, and `plan` had it or `cheap_repair` asks for it.
pub fn plan_from(plan: &Plan, code: Scheme, cheap_repair: bool) -> Plan {
    let (targets, cheap_repair) = (plan.targets(), cheap_repair || plan.is_rotated());
    let ahead = match targets.iter().position(|&target| target == code) {
        _ if code == plan.written() && cheap_repair == plan.is_rotated() => return plan.clone(),
        _ if code == plan.written() => targets,
        Some(place) => &targets[place + 1..],
        None => &[],
    };
    let fitting = |targets: &[Scheme]| plan_for(code, targets, cheap_repair).ok().filter(|own| check_plan(own).is_ok());
    fitting(ahead).or_else(|| fitting(&[])).unwrap_or(Plan::pairs(code))
}

/// The very layout that was chosen. A client of 0.1.0 names no split, and lays out for raises.
pub fn parse_plan(written: &str, targets: &[String], split_for: &str, cheap_repair: bool) -> Result<Plan> {
    let targets = targets.iter().map(|target| parse_scheme(target)).collect::<Result<Vec<Scheme>>>()?;
    let plan = for_raises(parse_scheme(written)?, &targets, cheap_repair)?;
    if split_for.is_empty() {
        return Ok(plan);
    }
    let split = parse_scheme(split_for)?;
    let laid_out = plan.for_split(split).filter(|_| targets.contains(&split));
    laid_out.ok_or_else(|| Error::invalid(format!("{split} is not a planned split of {written} that lowers r")))
}

/// The plan that a put asks for, if it is within the limits.
pub fn requested_plan(request: &v1::BeginPutRequest) -> Result<Plan> {
    let plan = parse_plan(&request.code, &request.plan, &request.split_for, request.cheap_repair)?;
    check_plan(&plan).map(|()| plan)
}

pub fn code_error(error: restripe_codes::Error) -> Error {
    match error {
        restripe_codes::Error::TooManyLost { .. } => Error::damaged(error),
        restripe_codes::Error::Unsolvable | restripe_codes::Error::Malformed(_) => Error::other(error),
        _ => Error::invalid(error),
    }
}

/// Refuses a plan whose groups would be too large for the catalog or for a message, or would pad an object too much.
pub fn check_plan(plan: &Plan) -> Result<()> {
    let width = plan.group_width();
    let shards = |scheme: &Scheme| (width / scheme.k()).saturating_mul(scheme.n());
    let most_shards = plan.targets().iter().chain([&plan.written()]).map(shards).max().unwrap_or(0);
    let limit = limits::MAX_GROUP_WIDTH.min(limits::MAX_GROUP_SUBSYMBOLS / plan.alpha());
    if width > limit || most_shards > limits::MAX_GROUP_SHARDS {
        return Err(Error::invalid(format!(
            "this plan needs groups of {width} data shards and {most_shards} in all, and the limits are {limit} and {}. \
             Plan widths that divide each other, such as 6, 12, 24",
            limits::MAX_GROUP_SHARDS
        )));
    }
    let (count, limit) = (shards(&plan.written()), max_written_shards(plan.alpha()));
    if count > limit {
        return Err(Error::invalid(format!(
            "this plan writes groups of {count} shards, and at α = {} the limit is {limit}. \
             Plan widths that divide each other, or fewer parities",
            plan.alpha()
        )));
    }
    Ok(())
}

/// The most shards in a group as it is written. One message seals it, with each shard's id and fingerprints.
pub fn max_written_shards(alpha: usize) -> usize {
    let written = v1::seal_request::Written {
        shard: ShardId::default().to_vec(),
        fingerprints: Some(v1::Fingerprints { values: vec![0; 16 * alpha] }),
    };
    let bytes_each = v1::SealRequest { shards: vec![written], ..Default::default() }.encoded_len();
    ((limits::MAX_MESSAGE_BYTES - 32) / bytes_each).min(limits::MAX_GROUP_SHARDS)
}
