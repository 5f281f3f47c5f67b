//! Tells how long records have gone unchanged, which is how every lease lapses.
//!
//! A holder rewrites its record now and then, and the watcher times the revision on its own monotonic clock. So no
//! two machines need agree on the time, and a clock that jumps changes nothing.

use std::{collections::BTreeMap, time::Duration};

use parking_lot::Mutex;
use tokio::time::Instant;

use super::{Stored, engine::RawKey};

#[derive(Default)]
pub struct Idleness(Mutex<BTreeMap<RawKey, (u64, Instant)>>);

impl Idleness {
    /// `records` is all that there are of one kind. Each comes back with the time since it was seen to change.
    pub fn observe<T>(&self, records: Vec<Stored<T>>) -> Vec<(Stored<T>, Duration)> {
        let (mut seen, now) = (self.0.lock(), Instant::now());
        let earlier = std::mem::take(&mut *seen);
        let with_age = |record: Stored<T>| {
            let unchanged = earlier.get(&*record.key).filter(|(revision, _)| *revision == record.revision);
            let since = unchanged.map_or(now, |&(_, since)| since);
            seen.insert(record.key.to_vec(), (record.revision, since));
            (record, now - since)
        };
        records.into_iter().map(with_age).collect()
    }
}
