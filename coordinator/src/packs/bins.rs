//! Chooses which objects share a new pack, and whether writing it is worth the traffic. Plain functions of values.

use std::collections::BTreeMap;

use restripe_model::{ContentId, Object, limits::FULL_PACK_BYTES};

use crate::catalog::weight;

/// A folder with this much gets packs of its own, so that converting it leaves no other object in a half-empty pack.
const OWN_PACK_WEIGHT: u64 = 256 << 10;
/// Fewer tiny packs than this are left apart.
pub const MIN_SOURCES: usize = 4;

fn total<T: AsRef<Object>>(objects: &[T]) -> u64 {
    objects.iter().map(|object| weight(object.as_ref())).sum()
}

/// Cuts objects into packs that are no more than full. Neighbouring keys stay together.
pub fn partition<T: AsRef<Object>>(mut objects: Vec<T>) -> Vec<Vec<T>> {
    objects.sort_by(|a, b| a.as_ref().key.cmp(&b.as_ref().key));
    let mut folders = Vec::new();
    let rest = split_folders(objects, 0, &mut folders);
    folders.into_iter().chain([rest]).flat_map(cut_evenly).collect()
}

/// One bin for each pack that the objects are in now, the smallest first.
pub fn by_source<T: AsRef<Object>>(objects: Vec<T>) -> Vec<Vec<T>> {
    let mut sources = BTreeMap::<ContentId, Vec<T>>::new();
    objects.into_iter().for_each(|object| sources.entry(object.as_ref().stored_in()).or_default().push(object));
    let mut bins = Vec::from_iter(sources.into_values());
    bins.sort_by_cached_key(|bin| total(bin));
    bins
}

/// Adds each large folder to `large`, without its large subfolders, and returns the objects that are in none.
///
/// The keys agree in their first `start` bytes.
fn split_folders<T: AsRef<Object>>(objects: Vec<T>, start: usize, large: &mut Vec<Vec<T>>) -> Vec<T> {
    let (mut rest, mut subfolders) = (Vec::new(), BTreeMap::<String, Vec<T>>::new());
    for object in objects {
        match object.as_ref().key[start..].split_once('/') {
            Some((name, _)) => subfolders.entry(name.to_owned()).or_default().push(object),
            None => rest.push(object),
        }
    }
    for (name, mut inside) in subfolders {
        if total(&inside) >= OWN_PACK_WEIGHT {
            inside = split_folders(inside, start + name.len() + 1, large);
        }
        if total(&inside) >= OWN_PACK_WEIGHT { large.push(inside) } else { rest.extend(inside) }
    }
    rest
}

fn cut_evenly<T: AsRef<Object>>(objects: Vec<T>) -> Vec<Vec<T>> {
    let share = total(&objects).div_ceil(total(&objects).div_ceil(FULL_PACK_BYTES).max(1));
    let (mut bins, mut filled) = (Vec::<Vec<T>>::new(), 0);
    for object in objects {
        let own = weight(object.as_ref());
        match bins.last_mut() {
            Some(bin) if filled < share && filled + own <= FULL_PACK_BYTES => bin.push(object),
            _ => {
                bins.push(vec![object]);
                filled = 0;
            }
        }
        filled += own;
    }
    bins
}

/// Those of a bin that are worth moving. `must_leave` says which packs have to be emptied in any case.
///
/// Other objects move only into a pack that is twice as large as their own, so none is rewritten more than a few times.
pub fn worthwhile<T: AsRef<Object>>(mut bin: Vec<T>, must_leave: impl Fn(ContentId) -> bool) -> Vec<T> {
    let mut sources: BTreeMap<ContentId, u64> = BTreeMap::new();
    bin.iter().for_each(|object| *sources.entry(object.as_ref().stored_in()).or_default() += weight(object.as_ref()));
    loop {
        let (count, half) = (sources.len(), sources.values().sum::<u64>() / 2);
        sources.retain(|&source, own| must_leave(source) || *own <= half);
        if sources.len() == count {
            break;
        }
    }
    let is_worthwhile = sources.len() >= MIN_SOURCES || sources.keys().any(|&source| must_leave(source));
    bin.retain(|object| is_worthwhile && sources.contains_key(&object.as_ref().stored_in()));
    bin
}

#[cfg(test)]
mod tests {
    use restripe_codes::Plan;
    use restripe_model::ObjectSpec;

    use super::*;

    fn source(number: usize) -> ContentId {
        ContentId::parse(&[number as u8; 16]).unwrap()
    }

    fn object(key: String, kib: u64, content: usize) -> Box<Object> {
        let spec = ObjectSpec::new(&key, Plan::pairs("2+1".parse().unwrap()));
        Box::new(Object { size_bytes: kib << 10, ..spec.empty_object(source(content)) })
    }

    #[test]
    fn large_folders_get_their_own_packs_and_small_ones_share() {
        for (folders, sizes) in [
            (&[("a/", 100), ("b/", 100)][..], &[100, 100][..]),
            (&[("a/", 10), ("b/", 10), ("", 5)], &[25]),
            (&[("a/x/", 100), ("a/y/", 40), ("a/z/", 40), ("b/", 1)], &[100, 80, 1]),
            (&[("a/", 2500)], &[834, 834, 832]),
            (&[("", 1024)], &[1024]),
        ] {
            let keys =
                folders.iter().flat_map(|&(folder, count)| (0..count).map(move |index| format!("{folder}{index}")));
            let bins = partition(keys.map(|key| object(key, 4, 0)).collect());
            assert_eq!(bins.iter().map(Vec::len).collect::<Vec<_>>(), sizes, "{folders:?}");
        }
    }

    #[test]
    fn tiny_objects_and_long_keys_fill_a_pack_sooner_than_their_bytes() {
        let count = |key_bytes: usize| {
            partition((0..8192).map(|index| object(format!("{index:key_bytes$}"), 0, 0)).collect()).len()
        };
        assert_eq!([count(10), count(1024)], [2, 16]);
    }

    #[test]
    fn a_pack_is_rewritten_only_if_it_is_thin_or_would_double() {
        // The size of each source in KiB, the one that must be left, and those that move.
        for (sizes, thin, moved) in [
            (&[4, 4, 4][..], None, &[][..]),
            (&[4, 4, 4, 4], None, &[0, 1, 2, 3]),
            (&[200, 4, 4, 4], None, &[]),
            (&[200, 4, 4, 4, 4], None, &[1, 2, 3, 4]),
            (&[200, 100, 4, 4, 4], None, &[]),
            (&[200, 4], Some(1), &[1]),
            (&[200, 4], Some(0), &[0, 1]),
        ] {
            let bin = sizes.iter().enumerate().map(|(index, &kib)| object(index.to_string(), kib, index)).collect();
            let chosen = worthwhile(bin, |pack| thin.map(source) == Some(pack));
            assert_eq!(
                chosen.iter().map(|object| object.key.parse().unwrap()).collect::<Vec<usize>>(),
                moved,
                "{sizes:?}"
            );
        }
    }
}
