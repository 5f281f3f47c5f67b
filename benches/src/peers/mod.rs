//! The same S3 work beside Ceph and SeaweedFS. Each store survives two losses, and syncs before it answers.

mod bench;
mod stores;

use std::fs;

use anyhow::{Context, Result};

use self::bench::{Bench, Figures};
use crate::{
    namespace::Namespace,
    report::{Target, row, times},
};

pub fn run() -> Result<()> {
    let scratch = tempfile::tempdir()?;
    bench::prepare(scratch.path())?;
    let measure = |name: &'static str, store: fn(&mut Bench<'_>) -> Result<Figures>| {
        let (network, folder) = (Namespace::new(name)?, scratch.path().join(name));
        fs::create_dir(&folder)?;
        store(&mut Bench { services: Vec::new(), network: &network, folder: &folder }).context(name)
    };
    // restripe runs between the others, because the machine's speed drifts.
    let ceph = measure("ceph", stores::ceph)?;
    let (ours, weed) = (measure("restripe", stores::restripe)?, measure("weed", stores::seaweedfs)?);
    let compare =
        |work: &str, figure: fn(Figures) -> f64, digits: usize, better: fn(f64, f64) -> f64, target: Target| {
            let [ours, ceph, weed] = [ours, ceph, weed].map(figure);
            let beside = format!("Ceph {ceph:.digits$}, SeaweedFS {weed:.digits$}");
            row(work, &format!("{ours:.digits$}"), &beside, ours / better(ceph, weed), target);
        };
    compare("puts of 4 KiB a second", |own| own.puts, 0, f64::max, Target::AtLeast(1.5));
    compare("gets of 4 KiB a second", |own| own.gets, 0, f64::max, Target::AtLeast(1.2));
    compare("one such put alone, ms", |own| own.lone_put_ms, 1, f64::min, Target::AtMost(1.25));
    compare(
        "their disk over their size, catalog included",
        |own| own.disk_over_size,
        2,
        |_, _| 1.0,
        Target::AtMost(1.8),
    );
    compare("put 512 MiB, MB/s", |own| own.large_put, 0, f64::max, Target::AtLeast(2.2));
    compare("get 512 MiB, MB/s", |own| own.large_get, 0, f64::max, Target::AtLeast(1.6));
    times("change its class, 4+2 → 8+2", ours.change_seconds, "Ceph", ceph.change_seconds, Target::None);
    let [ours, ceph] = [ours, ceph].map(|own| own.change_traffic_over_size);
    row(
        "that change's traffic, over its size",
        &format!("{ours:.3}"),
        &format!("Ceph {ceph:.2}"),
        ours / ceph,
        Target::None,
    );
    Ok(())
}
