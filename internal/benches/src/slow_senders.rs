//! What uploads that trickle cost the other clients of a gateway.

use std::{process::Stdio, thread::sleep, time::Duration};

use anyhow::{Result, ensure};

use crate::{
    cluster::{Cluster, Service, finish, s3},
    limits,
    memory::peak_mib,
    report::{MIB, Target, medians, row, seconds},
};

const SENDERS: usize = 64;
const SIZES: [(&str, usize); 3] = [("4 KiB", 4096), ("1 MiB", MIB), ("64 MiB", 64 * MIB)];

fn time_puts(cluster: &Cluster, gateway: &Service) -> Result<[f64; 3]> {
    let put = |name: &str| seconds(|| finish(s3(gateway, "x").arg("--upload-file").arg(cluster.path(name))));
    medians(3, || Ok([put(SIZES[0].0)?, put(SIZES[1].0)?, put(SIZES[2].0)?]))
}

pub fn run() -> Result<()> {
    let cluster = Cluster::start(16)?;
    for (name, size_bytes) in SIZES {
        limits::write_file(&cluster.path(name), size_bytes)?;
    }
    let gateway = cluster.gateway("--code 6+3 --plan 12+3")?;
    let trickle = |index: usize| {
        let mut curl = s3(&gateway, &index.to_string());
        curl.args(["--limit-rate", "64K", "--upload-file"]).arg(cluster.path(SIZES[2].0)).stderr(Stdio::null());
        Ok(Service { child: curl.spawn()?, address: String::new() })
    };
    let times: [f64; 6] = medians(5, || {
        let usual = time_puts(&cluster, &gateway)?;
        let mut senders = (0..SENDERS).map(trickle).collect::<Result<Vec<Service>>>()?;
        sleep(Duration::from_secs(3));
        let hindered = time_puts(&cluster, &gateway)?;
        ensure!(
            senders.iter_mut().all(|sender| matches!(sender.child.try_wait(), Ok(None))),
            "a slow upload has ended"
        );
        drop(senders);
        sleep(Duration::from_secs(1));
        Ok(std::array::from_fn(|index| [usual, hindered][index / 3][index % 3]))
    })?;
    for (index, (name, _)) in SIZES.iter().enumerate() {
        let ([usual, hindered], work) =
            ([times[index], times[3 + index]], format!("put {name} beside {SENDERS} that trickle"));
        let [ours, beside] = [hindered, usual].map(|seconds| format!("{:.0} ms", 1000.0 * seconds));
        row(&work, &ours, &format!("alone: {beside}"), hindered / usual, Target::AtMost(2.0));
    }
    let peak = peak_mib(&gateway.child);
    row("the gateway's peak memory", &format!("{peak:.0} MiB"), "256 MiB", peak / 256.0, Target::None);
    Ok(())
}
