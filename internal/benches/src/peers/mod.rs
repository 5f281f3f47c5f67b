//! The same S3 work beside Ceph and SeaweedFS. Each store survives two losses, and syncs before it answers.

mod bench;
mod stores;
mod work;

use anyhow::{Context, Result};

use self::{bench::Bench, stores::Store};
use crate::report::{Target, quantile, row, times};

const ROUNDS: usize = 3;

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

fn compare(work: &str, [ceph, ours, weed]: [f64; 3], digits: usize, better: fn(f64, f64) -> f64, target: Target) {
    let beside = format!("Ceph {ceph:.digits$}, SeaweedFS {weed:.digits$}");
    row(work, &format!("{ours:.digits$}"), &beside, ours / better(ceph, weed), target);
}

pub fn run() -> Result<()> {
    let scratch = tempfile::tempdir()?;
    work::prepare(scratch.path())?;
    let start = |name: &'static str, store: fn(Bench) -> Result<Store>| {
        let store = store(Bench::new(scratch.path(), name)?).context(name)?;
        store.wait_until_it_takes_writes().context(name).map(|()| store)
    };
    let (ceph, ours, weed) =
        (start("ceph", stores::ceph)?, start("restripe", stores::restripe)?, start("weed", stores::seaweedfs)?);
    let (all, used_bytes) =
        ([&ceph, &ours, &weed], || anyhow::Ok([ceph.used_bytes()?, ours.used_bytes()?, weed.used_bytes()?]));

    let (before, [puts, gets], after) = (used_bytes()?, in_turns(all, Store::small)?, used_bytes()?);
    compare("puts of 4 KiB a second", puts, 0, f64::max, Target::AtLeast(1.5));
    compare("gets of 4 KiB a second", gets, 0, f64::max, Target::AtLeast(1.2));
    let disk = std::array::from_fn(|store| (after[store] - before[store]) / (ROUNDS * work::SMALL_BYTES) as f64);
    compare("their disk over their size, catalog included", disk, 2, |_, _| 1.0, Target::AtMost(1.8));
    compare("one such put alone, ms", in_turns(all, Store::lone)?[0], 1, f64::min, Target::AtMost(1.25));

    let [put, get] = in_turns(all, Store::large)?;
    compare("put 512 MiB, MB/s", put, 0, f64::max, Target::AtLeast(2.2));
    compare("get 512 MiB, MB/s", get, 0, f64::max, Target::AtLeast(1.6));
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
