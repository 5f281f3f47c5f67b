//! A lock for each catalog key. Nothing needs one to be safe: it only keeps writers from making each other start again.

use std::{
    collections::BTreeMap,
    sync::{Arc, Weak},
};

use tokio::sync::{Mutex, OwnedMutexGuard};

#[derive(Default)]
pub struct KeyLocks(parking_lot::Mutex<State>);

#[derive(Default)]
struct State {
    locks: BTreeMap<Vec<u8>, Weak<Mutex<()>>>,
    /// Those that nobody holds are dropped once there are this many.
    limit: usize,
}

impl KeyLocks {
    pub async fn lock(&self, key: &[u8]) -> OwnedMutexGuard<()> {
        let lock = {
            let State { locks, limit } = &mut *self.0.lock();
            if locks.len() >= *limit {
                locks.retain(|_, lock| lock.strong_count() > 0);
                *limit = 2 * locks.len() + 64;
            }
            let lock = locks.get(key).and_then(Weak::upgrade).unwrap_or_default();
            locks.insert(key.to_vec(), Arc::downgrade(&lock));
            lock
        };
        lock.lock_owned().await
    }
}
