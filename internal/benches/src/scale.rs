//! Latency beside a conversion, many small objects, many nodes, and wide plans.

use std::{process::Command, time::Instant};

use anyhow::{Result, ensure};
use futures::{StreamExt, TryStreamExt, stream};
use restripe_client::{ConvertOptions, JobState, PutOptions};

use crate::{
    cluster::{Cluster, binary, finish, processor_seconds},
    limits,
    memory::peak_mib,
    report::{GIB, MIB, Target, medians, quantile, row, seconds, times},
};

pub fn latency() -> Result<()> {
    let cluster = Cluster::start(16)?;
    let (client, options) = (cluster.client()?, PutOptions::new("6+3".parse()?));
    limits::write_file(&cluster.path("file"), GIB)?;
    cluster.runtime.block_on(client.put_bytes("hot", vec![1; MIB], &options))?;
    cluster.run("put file cold --code 6+3")?;
    let p99 = || {
        let (began, mut samples) = (Instant::now(), Vec::new());
        while began.elapsed().as_secs() < 2 {
            samples.push(cluster.time_get(&client, "hot")?);
        }
        anyhow::Ok(1000.0 * quantile(samples, 0.99))
    };
    let limited = ConvertOptions::new("12+3".parse()?).limit_rate(Some(50 << 20));
    let [idle, busy] = medians(5, || {
        limits::settle_disk()?;
        let (idle, job) = (p99()?, cluster.runtime.block_on(client.convert("cold", &limited))?);
        let busy = p99()?;
        cluster.runtime.block_on(client.cancel(&job.id))?;
        let job = cluster.runtime.block_on(client.wait(&job.id, |_| {}))?;
        ensure!(job.state == JobState::Cancelled, "the conversion ended too soon");
        Ok([idle, busy])
    })?;
    let work = "p99 of a 1 MiB get, beside a conversion at 50 MiB/s";
    row(work, &format!("{busy:.2} ms"), &format!("idle: {idle:.2} ms"), busy / idle, Target::AtMost(2.0));
    Ok(())
}

/// What it costs to put, list, compact and convert, and the coordinator's peak memory in MiB. Each cost is in seconds,
/// and in seconds of the services' processor time.
fn life_of_many(count: usize) -> Result<([[f64; 2]; 4], f64)> {
    let mut cluster = Cluster::start(10)?;
    cluster.replace_coordinator("--dir catalog --compact-every never")?;
    let (client, options) = (&cluster.client()?, &PutOptions::new("4+2".parse()?));
    let put =
        |index: usize| async move { client.put_bytes(&format!("{index:07}"), vec![1; 4096], options).await.map(drop) };
    let cost = |work: &dyn Fn() -> Result<()>| {
        limits::settle_disk()?;
        let (before, time) = (processor_seconds(&cluster.processes())?, seconds(work)?);
        anyhow::Ok([time, processor_seconds(&cluster.processes())? - before])
    };
    let run = |words: &str| cost(&|| finish(&mut cluster.command(words)).map(drop));
    let put = cost(&|| {
        Ok(cluster.runtime.block_on(stream::iter(0..count).map(put).buffer_unordered(256).try_collect::<()>())?)
    })?;
    let (list, compact) = (medians(3, || run("ls"))?, run("gc")?);
    Ok(([put, list, compact, run("convert --prefix= --to 8+2")?], peak_mib(&cluster.services[0].child)))
}

pub fn objects() -> Result<()> {
    // The small run goes before and after the large one, which is long enough for the machine's speed to drift.
    let ((before, few_mib), (many, many_mib)) = (life_of_many(100_000)?, life_of_many(1_000_000)?);
    let (after, _) = life_of_many(100_000)?;
    for (index, work) in ["put", "list", "compact", "convert"].into_iter().enumerate() {
        for (kind, name) in
            [format!("{work} a million objects of 4 KiB"), "its processor time".to_owned()].iter().enumerate()
        {
            let few = before[index][kind].midpoint(after[index][kind]);
            times(name, many[index][kind], "100,000", few, Target::AtMost(12.0));
        }
    }
    let (ours, beside) = (format!("{many_mib:.0} MiB"), format!("100,000: {few_mib:.0} MiB"));
    row("the coordinator's peak memory", &ours, &beside, many_mib / few_mib, Target::AtMost(1.5));
    Ok(())
}

/// The coordinator's share of a core while idle, its milliseconds for a put, and its peak memory in MiB.
fn cost_of_nodes(count: usize) -> Result<[f64; 3]> {
    const IDLE_SECONDS: u64 = 20;
    const PUTS: u32 = 300;
    let cluster = Cluster::start(count)?;
    let (client, options) = (cluster.client()?, PutOptions::new("6+3".parse()?));
    let used = || processor_seconds(&cluster.processes()[..1]);
    let before = used()?;
    std::thread::sleep(std::time::Duration::from_secs(IDLE_SECONDS));
    let (rested, began) = (used()?, Instant::now());
    for index in 0..PUTS {
        cluster.runtime.block_on(client.put_bytes(&index.to_string(), vec![1; MIB], &options))?;
    }
    let idle = (rested - before) / IDLE_SECONDS as f64;
    let put = (used()? - rested - idle * began.elapsed().as_secs_f64()) / f64::from(PUTS);
    Ok([100.0 * idle, 1000.0 * put, peak_mib(&cluster.services[0].child)])
}

pub fn nodes() -> Result<()> {
    let (few, many) = (cost_of_nodes(32)?, cost_of_nodes(256)?);
    let work =
        [("an idle coordinator", "% of a core"), ("its processor time for a put", " ms"), ("its peak memory", " MiB")];
    for (index, (work, unit)) in work.into_iter().enumerate() {
        let (ours, beside) = (format!("{:.1}{unit}", many[index]), format!("32: {:.1}{unit}", few[index]));
        row(&format!("{work}, with 256 nodes"), &ours, &beside, many[index] / few[index], Target::None);
    }
    Ok(())
}

pub fn plans() -> Result<()> {
    for codes in ["75+2 150+4", "150+4 150+8", "6+1 12+2 24+4 48+8 96+16 96+32 96+64", "100+1 100+64"] {
        let mut command = Command::new(binary());
        command.args(["plan", "--explain"]).args(codes.split(' '));
        let [time] = medians(5, || Ok([seconds(|| finish(&mut command))?]))?;
        times(&format!("`plan --explain {codes}`"), time, "what feels instant", 0.1, Target::AtMost(1.0));
    }
    Ok(())
}
