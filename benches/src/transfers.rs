//! Put, get and convert of 1 GiB on loopback.

use anyhow::Result;

use crate::{
    cluster::{Cluster, finish, s3},
    limits::{self, disk, settle_disk},
    report::{GIB, Target, medians, seconds, speeds, times},
};

const ROUNDS: usize = 5;
const PUT: &str = "put file x --code 6+3 --plan 12+3";

pub fn run() -> Result<()> {
    let mut cluster = Cluster::start(16)?;
    limits::write_file(&cluster.path("file"), GIB)?;
    let (folder, client) = (cluster.folder.path().to_owned(), cluster.client()?);
    let [raw_put, put, tcp, get, raw_parities, raw_swap, coordinator, direct] = medians(ROUNDS, || {
        let (raw_put, put) = (disk(&folder, GIB * 3 / 2)?, cluster.time(PUT)?);
        let (tcp, get) = (limits::tcp(GIB)?, cluster.time_get(&client, "x")?);
        let (raw_parities, coordinator) = (disk(&folder, GIB / 4)?, cluster.time("convert x --to 12+3")?);
        let raw_swap = raw_parities + limits::delete(&folder, GIB / 2)?;
        cluster.run(PUT)?;
        let direct = cluster.time("convert x --to 12+3 --route direct")?;
        cluster.run("rm x").map(|_| [raw_put, put, tcp, get, raw_parities, raw_swap, coordinator, direct])
    })?;
    times("put 1 GiB at 6+3", put, "write and sync 1.5 GiB", raw_put, Target::AtMost(1.5));
    for (route, time) in [("coordinator", coordinator), ("direct", direct)] {
        let work = format!("convert 6+3 → 12+3, {route} route");
        times(&work, time, "write and sync 256 MiB", raw_parities, Target::AtMost(1.5));
        times("the same", time, "that, and delete 512 MiB", raw_swap, Target::None);
    }
    speeds("get 1 GiB", GIB, get, "one TCP stream", tcp, Target::AtLeast(0.4));

    cluster.run(PUT)?;
    cluster.services.truncate(cluster.services.len() - 3);
    let [tcp, get] = medians(ROUNDS, || Ok([limits::tcp(GIB)?, cluster.time_get(&client, "x")?]))?;
    speeds("get 1 GiB, 3 of 16 nodes down", GIB, get, "one TCP stream", tcp, Target::AtLeast(0.3));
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
