//! Tells how long records have gone unchanged, which is how every lease lapses.
//!
//! Whoever has a lease rewrites its record now and then, and the watcher times the revision on its own monotonic clock. So no
//! two machines need agree on the time, and a clock that jumps changes nothing. Nor does a pause of the
//! watcher, during which it could not have taken a renewal.

use std::{collections::BTreeMap, time::Duration};

use parking_lot::Mutex;
use tokio::time::Instant;

use super::{Stored, engine::RawKey};

pub struct Idleness {
    /// The most time that counts between two looks. A longer gap is taken for a pause of the watcher.
    longest_gap: Duration,
    last_look: Mutex<Look>,
}

struct Look {
    at: Instant,
    /// Each record's revision, and how long it had gone unchanged.
    seen: BTreeMap<RawKey, (u64, Duration)>,
}

impl Default for Idleness {
    /// For records that are looked at every second.
    fn default() -> Self {
        Self::with_longest_gap(Duration::from_secs(3))
    }
}

impl Idleness {
    pub fn with_longest_gap(longest_gap: Duration) -> Self {
        Self { longest_gap, last_look: Mutex::new(Look { at: Instant::now(), seen: BTreeMap::new() }) }
    }

    /// `records` is all that there are of one kind. Each comes back with the time since it was seen to change.
    pub fn observe<T>(&self, records: Vec<Stored<T>>) -> Vec<(Stored<T>, Duration)> {
        let Look { at, seen } = &mut *self.last_look.lock();
        let gap = std::mem::replace(at, Instant::now()).elapsed().min(self.longest_gap);
        let earlier = std::mem::take(seen);
        let with_age = |record: Stored<T>| {
            let unchanged = earlier.get(&*record.key).filter(|(revision, _)| *revision == record.revision);
            let idle = unchanged.map_or(Duration::ZERO, |&(_, idle)| idle + gap);
            seen.insert(record.key.to_vec(), (record.revision, idle));
            (record, idle)
        };
        records.into_iter().map(with_age).collect()
    }
}
