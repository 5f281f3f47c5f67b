//! The same S3 work beside MinIO and SeaweedFS, and a change of class beside Ceph. Each store survives two losses, and
//! syncs before it answers.

mod bench;
mod stores;
mod work;

use std::path::Path;

use anyhow::{Context, Result};

use self::{bench::Bench, stores::Store};
use crate::report::{Target, quantile, row, times};

const ROUNDS: usize = 5;

/// Each store's median of each figure. All are running, and take turns, so that drift in the machine hits them alike.
fn in_turns<const S: usize, const N: usize>(
    stores: [&Store; S],
    work: fn(&Store, usize) -> Result<[f64; N]>,
) -> Result<[[f64; S]; N]> {
    let mut samples = [(); S].map(|()| Vec::new());
    for round in 0..ROUNDS {
        for (store, own) in stores.iter().zip(&mut samples) {
            own.push(work(store, round).with_context(|| store.bench.folder.display().to_string())?);
        }
    }
    Ok(std::array::from_fn(|figure| {
        samples.each_ref().map(|own| quantile(own.iter().map(|sample| sample[figure]).collect(), 0.5))
    }))
}

type Start = fn(Bench) -> Result<Store>;

fn start(scratch: &Path, name: &'static str, store: Start) -> Result<Store> {
    let store = store(Bench::new(scratch, name)?).context(name)?;
    store.wait_until_it_takes_writes().context(name).map(|()| store)
}

/// The ratio is the lead: the best peer's figure over ours.
fn compare(work: &str, [ours, minio, weed]: [f64; 3], least: f64) {
    let beside = format!("MinIO {minio:.2}, SeaweedFS {weed:.2}");
    row(work, &format!("{ours:.2}"), &beside, minio.min(weed) / ours, Target::AtLeast(least));
}

fn compare_both(work: &str, [put, put_processor, get, get_processor]: [[f64; 3]; 4], leads: [f64; 2]) {
    for ((verb, time, processor), lead) in
        [("put", put, put_processor), ("get", get, get_processor)].into_iter().zip(leads)
    {
        compare(&format!("{verb} {work}, ms"), time, lead);
        compare("its processor time, ms", processor, 1.0);
    }
}

pub fn run() -> Result<()> {
    let scratch = tempfile::tempdir()?;
    work::prepare(scratch.path())?;
    let starts: [(&str, Start); 3] =
        [("restripe", stores::restripe), ("minio", stores::minio), ("weed", stores::seaweedfs)];
    let [ours, minio, weed] = starts.map(|(name, store)| start(scratch.path(), name, store));
    let all = [&ours?, &minio?, &weed?];
    let used_bytes = || all.into_iter().map(Store::used_bytes).collect::<Result<Vec<f64>>>();

    let (before, many, after) = (used_bytes()?, in_turns(all, Store::small)?, used_bytes()?);
    compare_both("4 KiB, 32 at once", many, [1.5, 1.5]);
    let [ours, minio, weed] =
        [0, 1, 2].map(|store| (after[store] - before[store]) / (ROUNDS * work::SMALL_BYTES) as f64);
    let beside = format!("MinIO {minio:.2}, SeaweedFS {weed:.2}");
    row("their disk over their size, catalog included", &format!("{ours:.2}"), &beside, ours, Target::AtMost(1.75));
    compare_both("4 KiB alone", in_turns(all, |store, round| store.lone("few", round))?, [1.0, 1.0]);
    compare_both("1 MiB alone", in_turns(all, |store, round| store.lone("middling", round))?, [1.3, 1.1]);
    compare_both("512 MiB", in_turns(all, Store::large)?, [1.3, 1.5]);
    Ok(())
}

pub fn beside_ceph() -> Result<()> {
    let scratch = tempfile::tempdir()?;
    work::prepare(scratch.path())?;
    let (ceph, ours) =
        (start(scratch.path(), "ceph", stores::ceph)?, start(scratch.path(), "restripe", stores::restripe)?);
    let [[ceph_time, time], [ceph_traffic, traffic]] = in_turns([&ceph, &ours], Store::change_class)?;
    times("change its class, 4+2 → 8+2", time, "Ceph", ceph_time, Target::None);
    let beside = format!("Ceph {ceph_traffic:.2}");
    row(
        "that change's traffic, over its size",
        &format!("{traffic:.4}"),
        &beside,
        traffic / ceph_traffic,
        Target::None,
    );
    Ok(())
}
