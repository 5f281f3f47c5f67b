//! Lets two uploads that are under way together hash their bytes in one go, for about the price of one.
//!
//! Their pieces seldom arrive at the same moment. So each lets a few queue up, and whichever has too many hashes them
//! beside those of another. None ever waits for another's sender.

use std::{
    collections::VecDeque,
    sync::{Arc, Weak},
};

use bytes::{Buf, Bytes};
use parking_lot::Mutex;
use restripe_common::Md5;

/// What an upload may have queued.
const BACKLOG_BYTES: usize = 512 << 10;
/// A shorter piece is not queued, since it may keep a far larger buffer alive.
const LEAST_BYTES: usize = 16 << 10;
/// Further uploads hash alone, which bounds the memory of the queues.
const MAX_LANES: usize = 64;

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

    fn hash_backlog(&mut self) {
        self.backlog.drain(..).for_each(|piece| self.hash.update(&piece));
    }

    /// Until either has nothing left.
    fn hash_beside(&mut self, other: &mut Self) {
        while let (Some(own), Some(theirs)) = (self.backlog.front_mut(), other.backlog.front_mut()) {
            let length = own.len().min(theirs.len());
            Md5::update_both([&mut self.hash, &mut other.hash], [&own[..length], &theirs[..length]]);
            for backlog in [&mut self.backlog, &mut other.backlog] {
                backlog[0].advance(length);
                backlog.retain(|piece| !piece.is_empty());
            }
        }
    }
}

#[derive(Default)]
pub struct PairedMd5(Arc<Mutex<Lane>>);

impl PairedMd5 {
    pub fn update(&mut self, piece: Bytes) {
        let (may_queue, mut own) = (piece.len() >= LEAST_BYTES, self.0.lock());
        own.backlog.push_back(piece);
        let others = if may_queue { self.others() } else { Vec::new() };
        for other in &others {
            // One that is busy is passed over, so no two can wait for each other.
            if let Some(mut other) = (own.backlog_bytes() > BACKLOG_BYTES).then(|| other.try_lock()).flatten() {
                own.hash_beside(&mut other);
            }
        }
        while let Some(piece) =
            (others.is_empty() || own.backlog_bytes() > BACKLOG_BYTES).then(|| own.backlog.pop_front()).flatten()
        {
            own.hash.update(&piece);
        }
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
        own.hash_backlog();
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
            let (mut rng, mut streams) = (SmallRng::seed_from_u64(seed), <[(PairedMd5, Md5); 3]>::default());
            for _ in 0..100 {
                let (paired, alone) = &mut streams[rng.random_range(0..3)];
                let mut piece = vec![0; rng.random_range(0..200_000)];
                rng.fill_bytes(&mut piece);
                alone.update(&piece);
                paired.update(piece.into());
                assert!(paired.0.lock().backlog_bytes() <= BACKLOG_BYTES);
            }
            streams.into_iter().for_each(|(paired, alone)| assert_eq!(paired.finish(), alone.finish()));
        };
        std::thread::scope(|scope| (0..3).for_each(|seed| _ = scope.spawn(move || hash_three(seed))));
    }
}
