//! The clock that locks go by. It follows the coordinators' own clocks, but not their jumps.
//!
//! Its record pairs a reading with the time at which that was taken, and is renewed every minute. A time that is far
//! from the record's counts for nothing. The clock may have jumped or the cluster been off, and nothing can tell which.

use std::time::Duration;

use restripe_common::{Result, Safeguard};
use restripe_model::Moment;
use restripe_proto::v1;

use super::{Catalog, Idleness, Key, Transaction, keys};

const RENEWAL: Duration = Duration::from_secs(60);
/// The largest step that is believed. It covers a restart, and what the clocks of several coordinators differ by.
const LARGEST_STEP: Duration = Duration::from_secs(300);
/// After a larger one, the record is left alone for so long, so that coordinators who disagree do not race.
const REST: Duration = Duration::from_secs(3);

fn key() -> Key<v1::Clock> {
    keys::CLOCK.key("")
}

fn step(clock: &v1::Clock, wall_ms: u64) -> Duration {
    Duration::from_millis(wall_ms.abs_diff(clock.wall_ms))
}

/// None after a step that is not believed.
fn reading(clock: &v1::Clock, wall_ms: u64) -> Option<u64> {
    (step(clock, wall_ms) <= LARGEST_STEP).then(|| (clock.steady_ms + wall_ms).saturating_sub(clock.wall_ms))
}

/// With no sound record, no retention ends.
pub async fn now(catalog: &Catalog) -> Result<Moment> {
    let ((_, clock), wall_ms) = (catalog.get_replaceable(&key()).await?, catalog.platform.now_ms());
    if !catalog.platform.has_safeguard(Safeguard::SteadyClock) {
        return Ok(Moment { wall_ms, steady_ms: wall_ms });
    }
    Ok(Moment { wall_ms, steady_ms: clock.map_or(0, |clock| reading(&clock, wall_ms).unwrap_or(clock.steady_ms)) })
}

/// The change that starts the clock, unless it runs already. A cluster that has no locks has no need of it.
pub async fn start(catalog: &Catalog) -> Result<Transaction> {
    let ((revision, clock), wall_ms) = (catalog.get_replaceable(&key()).await?, catalog.platform.now_ms());
    Ok(match clock {
        Some(_) => Transaction::default().if_present(&key()),
        None => {
            Transaction::default().if_as_read(&key(), revision).put(&key(), &v1::Clock { steady_ms: wall_ms, wall_ms })
        }
    })
}

/// To be called about once a second.
pub async fn keep(catalog: &Catalog, ages: &Idleness) -> Result<()> {
    let (records, wall_ms) = (Vec::from_iter(catalog.get(&key()).await?), catalog.platform.now_ms());
    for (clock, idle) in ages.observe(records) {
        let steady_ms = match reading(&clock.value, wall_ms) {
            Some(steady_ms) if step(&clock.value, wall_ms) >= RENEWAL => steady_ms,
            None if idle >= REST => clock.value.steady_ms + idle.as_millis() as u64,
            _ => continue,
        };
        // If this is rejected, another coordinator has done it.
        _ = catalog.commit(Transaction::replacing(&clock.key, Some(&clock), &v1::Clock { steady_ms, wall_ms })).await?;
    }
    Ok(())
}
