//! Peak resident memory, as the kernel reports it.

use std::{fs, process::Child, time::Duration};

use anyhow::{Result, ensure};

use crate::{
    cluster::{Cluster, Service, finish, s3},
    report::{GIB, MIB, Target, row},
};

const LIMIT_MIB: f64 = 128.0;

pub fn peak_mib(child: &Child) -> f64 {
    let status = fs::read_to_string(format!("/proc/{}/status", child.id())).unwrap_or_default();
    let kib =
        status.lines().find_map(|line| line.strip_prefix("VmHWM:")?.trim().strip_suffix(" kB")?.parse::<f64>().ok());
    kib.unwrap_or(0.0) / 1024.0
}

fn peak_of_command(cluster: &Cluster, words: &str) -> Result<f64> {
    let (mut child, mut peak) = (cluster.command(words).spawn()?, 0.0);
    while child.try_wait()?.is_none() {
        peak = peak_mib(&child).max(peak);
        std::thread::sleep(Duration::from_millis(5));
    }
    ensure!(child.wait()?.success(), "`{words}` failed");
    Ok(peak)
}

fn sparse_file(cluster: &Cluster, size_bytes: usize) -> Result<()> {
    Ok(fs::File::create(cluster.path("file"))?.set_len(size_bytes as u64)?)
}

/// Of the client, the coordinator and the greediest node.
fn life_of_an_object(size_bytes: usize) -> Result<[f64; 3]> {
    let mut cluster = Cluster::start(28)?;
    sparse_file(&cluster, size_bytes)?;
    let mut client = peak_of_command(&cluster, "put file x --code 6+2 --plan 12+3,24+4")?;
    cluster.run("convert x --to 12+3").and_then(|_| cluster.run("convert x --to 24+4 --route direct"))?;
    client = client.max(peak_of_command(&cluster, "get x /dev/null")?);
    let peaks: Vec<f64> = cluster.services.iter().map(|service| peak_mib(&service.child)).collect();
    cluster.services.truncate(25);
    client = client.max(peak_of_command(&cluster, "get x /dev/null")?);
    Ok([client, peaks[0], peaks[1..].iter().copied().fold(0.0, f64::max)])
}

fn within_the_limit(work: &str, peak: f64, target: Target) {
    row(work, &format!("{peak:.0} MiB"), &format!("{LIMIT_MIB} MiB"), peak / LIMIT_MIB, target);
}

fn through(gateway: &Service, cluster: &Cluster, clients: usize) -> Result<f64> {
    let one = |index: usize| {
        finish(s3(gateway, &index.to_string()).arg("--upload-file").arg(cluster.path("file")))?;
        finish(&mut s3(gateway, &index.to_string())).map(drop)
    };
    std::thread::scope(|scope| {
        let running = Vec::from_iter((0..clients).map(|index| scope.spawn(move || one(index))));
        running.into_iter().try_for_each(|client| client.join().expect("a client does not panic"))
    })?;
    Ok(peak_mib(&gateway.child))
}

pub fn run() -> Result<()> {
    let (small, large) = (life_of_an_object(GIB)?, life_of_an_object(10 * GIB)?);
    for (index, process) in ["client", "coordinator", "node"].into_iter().enumerate() {
        let (small, large) = (small[index], large[index]);
        within_the_limit(&format!("{process}, 10 GiB, 6+2 → 12+3 → 24+4"), large, Target::AtMost(1.0));
        row(
            "the same",
            &format!("{large:.0} MiB"),
            &format!("with 1 GiB: {small:.0} MiB"),
            large / small,
            Target::AtMost(1.1),
        );
    }
    for (clients, size_bytes, target) in [(1, 5 * GIB, Target::AtMost(1.0)), (64, 64 * MIB, Target::None)] {
        let cluster = Cluster::start(16)?;
        sparse_file(&cluster, size_bytes)?;
        let peak = through(&cluster.gateway("--code 6+3 --plan 12+3")?, &cluster, clients)?;
        within_the_limit(&format!("gateway, {clients} × {} MiB up and down", size_bytes / MIB), peak, target);
    }
    Ok(())
}
