//! Lets uploads that are under way together hash their bytes in one go, for little more than the price of one.
//!
//! Their pieces seldom arrive at the same moment. So each lets a few queue up, and whichever has too many hashes them
//! beside those of others. None ever waits for another's sender.

use std::{
    collections::VecDeque,
    sync::{Arc, Weak},
};

use bytes::{Buf, Bytes};
use parking_lot::Mutex;
use restripe_common::Md5;

/// What an upload may have queued, in bytes and in pieces.
const BACKLOG_BYTES: usize = 4 << 20;
const MAX_PIECES: usize = 128;
/// A shorter piece is queued as a copy, since it may keep a far larger buffer alive.
const LEAST_BYTES: usize = 16 << 10;
/// Further uploads hash alone, which bounds the memory of the queues.
const MAX_LANES: usize = 16;

static LANES: Mutex<Vec<Weak<Mutex<Lane>>>> = Mutex::new(Vec::new());

#[derive(Default)]
struct Lane {
    hash: Md5,
    backlog: VecDeque<Bytes>,
}

impl Lane {
    fn backlog_bytes(&self) -> usize {
        self.backlog.iter().map(Bytes::len).sum()
    }

    /// Hashes its backlog down to `kept_bytes`, and as much as it can of others' beside it.
    fn hash_beside(&mut self, others: &[Arc<Mutex<Self>>], kept_bytes: usize) {
        while self.backlog_bytes() > kept_bytes {
            // One that is busy is passed over, so no two can wait for each other.
            let ready = others.iter().filter_map(|other| other.try_lock()).filter(|other| !other.backlog.is_empty());
            let mut ready = Vec::from_iter(ready.take(Md5::LANES - 1));
            let mut lanes = Vec::from_iter(ready.iter_mut().map(|other| &mut **other).chain([&mut *self]));
            let length = lanes.iter().map(|lane| lane.backlog[0].len()).min().unwrap_or(0);
            let streams = lanes.iter_mut().map(|Self { hash, backlog }| (hash, &backlog[0][..length]));
            Md5::update_each(&mut Vec::from_iter(streams));
            for lane in lanes {
                lane.backlog[0].advance(length);
                if lane.backlog[0].is_empty() {
                    lane.backlog.pop_front();
                }
            }
        }
    }
}

#[derive(Default)]
pub struct SharedMd5(Arc<Mutex<Lane>>);

impl SharedMd5 {
    pub fn update(&mut self, piece: Bytes) {
        let mut own = self.0.lock();
        let others = if piece.len() < LEAST_BYTES && own.backlog.is_empty() { Vec::new() } else { self.others() };
        let may_queue = !others.is_empty() && own.backlog.len() < MAX_PIECES;
        match piece.len() {
            0 => {}
            1..LEAST_BYTES if may_queue => own.backlog.push_back(Bytes::copy_from_slice(&piece)),
            _ => own.backlog.push_back(piece),
        }
        own.hash_beside(&others, if may_queue { BACKLOG_BYTES } else { 0 });
    }

    /// Joins the lanes. Empty if there is no room.
    fn others(&self) -> Vec<Arc<Mutex<Lane>>> {
        let (mut lanes, own) = (LANES.lock(), Arc::downgrade(&self.0));
        lanes.retain(|lane| lane.strong_count() > 0 && !lane.ptr_eq(&own));
        if lanes.len() == MAX_LANES {
            return Vec::new();
        }
        let others = lanes.iter().filter_map(Weak::upgrade).collect();
        lanes.push(own);
        others
    }

    pub fn finish(self) -> [u8; 16] {
        let mut own = self.0.lock();
        let others = if own.backlog.is_empty() { Vec::new() } else { self.others() };
        own.hash_beside(&others, 0);
        own.hash.finish()
    }
}

#[cfg(test)]
mod tests {
    use rand::{Rng, RngCore, SeedableRng, rngs::SmallRng};

    use super::*;

    #[test]
    fn streams_that_are_hashed_together_get_their_own_digests() {
        let hash_three = |seed: u64| {
            let (mut rng, mut streams) = (SmallRng::seed_from_u64(seed), <[(SharedMd5, Md5); 3]>::default());
            for _ in 0..100 {
                let (shared, alone) = &mut streams[rng.random_range(0..3)];
                let mut piece = vec![0; rng.random_range(0..400_000)];
                rng.fill_bytes(&mut piece);
                alone.update(&piece);
                shared.update(piece.into());
                assert!(shared.0.lock().backlog_bytes() <= BACKLOG_BYTES);
            }
            streams.into_iter().for_each(|(shared, alone)| assert_eq!(shared.finish(), alone.finish()));
        };
        std::thread::scope(|scope| (0..3).for_each(|seed| _ = scope.spawn(move || hash_three(seed))));
    }
}
