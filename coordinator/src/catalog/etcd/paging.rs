//! Keeps a scan of etcd linear.
//!
//! etcd counts every key in a range, however few are asked for. So a page costs as much as all the keys after it, and
//! a scan costs their square. The cure is to ask only for keys that begin as the page's first does. How many bytes that
//! should be is learnt from the answers: more after one that counted too many, and fewer after one that fell short.

use std::{collections::BTreeMap, ops::Range};

use parking_lot::Mutex;
use restripe_common::Result;

use crate::catalog::{
    engine::{Entry, RawKey},
    key::under,
};

/// etcd counts this many keys in about a millisecond.
const CHEAP_COUNT: usize = 4096;

/// The length of the prefix that last worked, by the first two bytes of the keys, which tell the large tables apart.
#[derive(Default)]
pub struct Pager(Mutex<BTreeMap<RawKey, usize>>);

impl Pager {
    /// The first `limit` entries of `keys`. `fetch` gives those of a narrower range, and the count of all in it.
    pub async fn read<F>(
        &self,
        mut keys: Range<RawKey>,
        limit: usize,
        fetch: impl Fn(Range<RawKey>, usize) -> F,
    ) -> Result<Vec<Entry>>
    where
        F: Future<Output = Result<(Vec<Entry>, usize)>>,
    {
        let table = |key: &[u8]| key[..key.len().min(2)].to_vec();
        let (mut entries, mut length) = (Vec::new(), self.0.lock().get(&table(&keys.start)).copied().unwrap_or(0));
        let mut is_first = true;
        loop {
            length = length.min(keys.start.len());
            let end = under(&keys.start[..length]).end.min(keys.end.clone());
            let (page, count) = fetch(keys.start.clone()..end.clone(), limit - entries.len()).await?;
            if let (true, Some(first), Some(last)) = (count > CHEAP_COUNT.max(4 * limit), page.first(), page.last()) {
                let shared = first.key.iter().zip(&last.key).take_while(|(a, b)| a == b).count();
                // A page that straddles two prefixes shares little, and must still narrow the range.
                self.0.lock().insert(table(&last.key), shared.max(length + 1));
            } else if !entries.is_empty() && end < keys.end {
                self.0.lock().insert(table(&keys.start), length);
            }
            // The first range is only what the last page left of it, so its size says nothing.
            let is_too_narrow = !std::mem::take(&mut is_first) && count <= limit / 8;
            entries.extend(page);
            if entries.len() == limit || end == keys.end {
                return Ok(entries);
            }
            (keys.start, length) = (end, length.saturating_sub(is_too_narrow.into()));
        }
    }
}

#[cfg(test)]
mod tests {
    use std::{cell::Cell, collections::BTreeSet};

    use futures::{FutureExt, future::ready};
    use rand::{Rng, SeedableRng, rngs::SmallRng};

    use super::*;
    use crate::catalog::key::successor;

    /// Scans the keys, and returns the work for each: keys counted, with each call as 500 more.
    fn work_per_key(keys: BTreeSet<RawKey>) -> usize {
        let (keys, work, pager) = (Vec::from_iter(keys), Cell::new(0), Pager::default());
        let fetch = |range: Range<RawKey>, limit: usize| {
            let within =
                &keys[keys.partition_point(|key| *key < range.start)..keys.partition_point(|key| *key < range.end)];
            work.set(work.get() + within.len() + 500);
            let page = within.iter().take(limit).map(|key| Entry { key: key.clone(), value: Vec::new(), revision: 1 });
            ready(Ok((page.collect(), within.len())))
        };
        let (mut range, mut seen) = (under(b""), Vec::new());
        while let page @ [.., last] = &pager.read(range.clone(), 128, fetch).now_or_never().unwrap().unwrap()[..] {
            range.start = successor(&last.key);
            seen.extend(page.iter().map(|entry| entry.key.clone()));
        }
        assert!(seen == keys, "the scan skips or repeats keys");
        work.get() / keys.len()
    }

    #[test]
    fn a_scan_costs_the_same_for_each_key_however_many_there_are() {
        let id = |seed: u64| SmallRng::seed_from_u64(seed).random::<[u8; 16]>();
        let shapes: [(&str, &dyn Fn(u64) -> RawKey); 4] = [
            ("one group each", &|n| [&b"group/"[..], &id(n), &[0; 8]].concat()),
            ("large objects", &|n| [&b"group/"[..], &id(n / 300), &(n << 25).to_be_bytes()].concat()),
            ("numbered names", &|n| format!("object/logs/2026/{n:08}.json").into_bytes()),
            ("folders", &|n| format!("object/b{}/{}/{n}", n % 3, n % 700).into_bytes()),
        ];
        for (name, key) in shapes {
            let [few, many] = [20_000, 200_000].map(|count| work_per_key((0..count).map(key).collect()));
            // Asking for the whole range would cost 82 for each of the few, and 785 for each of the many.
            assert!(many < 80 && many < 2 * few.max(20), "{name}: {few}, then {many}");
        }
    }
}
