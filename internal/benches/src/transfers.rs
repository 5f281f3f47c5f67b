//! Put, get, convert and repair of one large object on loopback.

use anyhow::Result;

use crate::{
    cluster::{Cluster, finish, s3},
    limits::{self, disk, settle_disk},
    report::{GIB, MIB, Target, medians, seconds, speeds, times},
};

const ROUNDS: usize = 5;
const PUT: &str = "put file x --code 6+3 --plan 12+3";

pub fn run() -> Result<()> {
    let mut cluster = Cluster::start(16)?;
    limits::write_file(&cluster.path("file"), GIB)?;
    let (folder, client) = (cluster.folder.path().to_owned(), cluster.client()?);
    let [raw_put, put, tcp, get] = medians(ROUNDS, || {
        let (raw_put, put) = (disk(&folder, GIB * 3 / 2)?, cluster.time(PUT)?);
        let (tcp, get) = (limits::tcp(GIB)?, cluster.time_get(&client, "x")?);
        cluster.run("rm x").map(|_| [raw_put, put, tcp, get])
    })?;
    times("put 1 GiB at 6+3", put, "write and sync 1.5 GiB", raw_put, Target::AtMost(1.15));
    speeds("get 1 GiB", GIB, get, "one TCP stream", tcp, Target::AtLeast(0.6));

    cluster.run(PUT)?;
    let [raw, repair] = medians(3, || {
        let raw = disk(&folder, cluster.lose_a_node()?)?;
        Ok([raw, cluster.time("repair")?])
    })?;
    times("rebuild a lost node at 6+3, on loopback", repair, "write and sync its bytes", raw, Target::AtMost(1.4));

    cluster.restart(16)?;
    cluster.run(PUT)?;
    cluster.services.truncate(cluster.services.len() - 3);
    let client = cluster.client()?;
    let [tcp, get] = medians(ROUNDS, || Ok([limits::tcp(GIB)?, cluster.time_get(&client, "x")?]))?;
    speeds("get 1 GiB, 3 of 16 nodes down", GIB, get, "one TCP stream", tcp, Target::AtLeast(0.5));
    Ok(())
}

/// A disk's time can vary fivefold, so the conversions' median stands beside its best.
pub fn conversions() -> Result<()> {
    const SIZE_BYTES: usize = 960 * MIB;
    let (cluster, mut best) = (Cluster::start(16)?, f64::INFINITY);
    limits::write_file(&cluster.path("file"), SIZE_BYTES)?;
    let mut convert = |route: &str| {
        cluster.run(PUT)?;
        // A virtual machine may have to fetch the memory for the first of these from its host.
        for _ in 0..3 {
            best = best.min(disk(cluster.folder.path(), SIZE_BYTES / 4)?);
        }
        let time = cluster.time(&format!("convert x --to 12+3 --route {route}"))?;
        cluster.run("gc").and_then(|_| cluster.run("rm x")).map(|_| time)
    };
    let [direct, coordinator] = medians(ROUNDS, || Ok([convert("direct")?, convert("coordinator")?]))?;
    for (route, time, most) in [("direct", direct, 1.2), ("coordinator", coordinator, 2.0)] {
        let work = format!("convert 960 MiB, 6+3 → 12+3, {route} route");
        times(&work, time, "write and sync 240 MiB, at best", best, Target::AtMost(most));
    }
    Ok(())
}

pub fn gateway() -> Result<()> {
    let cluster = Cluster::start(16)?;
    limits::write_file(&cluster.path("file"), GIB)?;
    let (gateway, client) = (cluster.gateway("--code 6+3 --plan 12+3")?, cluster.client()?);
    let [md5, library_put, put, library_get, get] = medians(ROUNDS, || {
        let (md5, library_put) = (limits::md5(GIB)?, cluster.time(PUT)?);
        cluster.run("rm x").and_then(|_| settle_disk())?;
        let put = seconds(|| finish(s3(&gateway, "x").arg("--upload-file").arg(cluster.path("file"))))?;
        let (library_get, get) = (cluster.time_get(&client, "bench/x")?, seconds(|| finish(&mut s3(&gateway, "x")))?);
        cluster.run("rm bench/x").map(|_| [md5, library_put, put, library_get, get])
    })?;
    let slower = if md5 > library_put {
        "MD5, which is slower than the library"
    } else {
        "the library, which is slower than MD5"
    };
    speeds("S3 put of 1 GiB", GIB, put, slower, md5.max(library_put), Target::AtLeast(0.6));
    speeds("S3 get of 1 GiB", GIB, get, "the library", library_get, Target::AtLeast(0.6));
    Ok(())
}
