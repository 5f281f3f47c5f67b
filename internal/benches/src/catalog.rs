//! A catalog of a million groups against one of a hundred thousand, on each engine.
//!
//! The records are made up: they are copies of one real object's, under other keys, and all name its shards.

use std::{
    fs::{self, File},
    io::Write,
    process::{Command, Stdio},
    time::Duration,
};

use anyhow::{Context, Result, bail, ensure};
use prost::Message;
use restripe_model::copies::{
    BackupReader,
    old_backup::{Encoder, Record},
};
use restripe_proto::v1;
use serde_json::Value;

use crate::{
    cluster::{Cluster, Service},
    database::{Server, free_address},
    memory::peak_mib,
    report::{Target, medians, row, seconds, times},
};

const GROUPS_PER_OBJECT: usize = 10;
const WORK: [&str; 5] = ["status", "list", "audit", "restart", "recover"];

struct Figures {
    seconds: [f64; 5],
    peak_mib: f64,
    stored_bytes: u64,
}

fn start_etcd(cluster: &Cluster) -> Result<Service> {
    let (address, mut command) = (free_address()?, Command::new("etcd"));
    let (url, peer) = (format!("http://{address}"), format!("http://{}", free_address()?));
    command.args(["--data-dir", "etcd", "--quota-backend-bytes", "8589934592", "--listen-peer-urls", &peer]);
    command.args(["--listen-client-urls", &url, "--advertise-client-urls", &url]).current_dir(&cluster.folder);
    let child = command.stderr(Stdio::null()).spawn().context("cannot run etcd")?;
    std::thread::sleep(Duration::from_secs(2));
    Ok(Service { child, address })
}

/// Replaces the backup of one object by one of `objects`.
fn multiply_backup(cluster: &Cluster, objects: usize) -> Result<()> {
    let records = BackupReader::default().feed(&fs::read(cluster.path("backup"))?)?;
    let under = |prefix: &'static [u8]| records.iter().filter(move |record| record.key.starts_with(prefix));
    let (mut file, mut encoder) = (File::create(cluster.path("backup"))?, Encoder::default());
    for Record { key, value } in &records {
        if ![&b"content/"[..], b"group/", b"object/"].iter().any(|table| key.starts_with(table)) {
            encoder.add(key, value);
        }
    }
    let content = v1::Content::decode(&under(b"content/").next().context("no content")?.value[5..])?;
    // A value of format 1 has no checksum, and the restore gives it one.
    let unchecked = |body: &[u8]| [&[1], body].concat();
    let mut object = v1::Object::decode(&under(b"object/").next().context("no object")?.value[5..])?;
    for index in 0..objects {
        (object.key, object.content) = (format!("archive/2026/{index:09}.bin"), (index as u128).to_be_bytes().to_vec());
        let content = v1::Content { id: object.content.clone(), ..content.clone() };
        encoder.add(&[b"content/", &content.id[..]].concat(), &unchecked(&content.encode_to_vec()));
        for Record { key, value } in under(b"group/") {
            let group = v1::Group { key: object.key.clone(), ..v1::Group::decode(&value[5..])? };
            encoder.add(&[b"group/", &object.content[..], &key[22..]].concat(), &unchecked(&group.encode_to_vec()));
        }
        encoder.add(format!("object/{}", object.key).as_bytes(), &unchecked(&object.encode_to_vec()));
        file.write_all(&encoder.take())?;
    }
    Ok(file.write_all(&encoder.finish())?)
}

pub fn wait_for(cluster: &Cluster, what: &str, holds: impl Fn(&Value) -> bool) -> Result<()> {
    for turn in 0..1000 {
        // Soon at first, and then so seldom that the asking costs nothing.
        let pause = Duration::from_millis(if turn < 100 { 50 } else { 2000 });
        if holds(&cluster.run("status")?) {
            return Ok(());
        }
        std::thread::sleep(pause);
    }
    bail!("gave up waiting for {what}")
}

/// Gives a cluster of 15 nodes a catalog of so many groups, on a coordinator with these flags.
pub fn fill(cluster: &mut Cluster, groups: usize, flags: &str) -> Result<()> {
    fs::write(cluster.path("file"), vec![1; GROUPS_PER_OBJECT * 12 * 4096])?;
    cluster.run("put file x --code 6+3 --plan 12+3 --shard-size 4K")?;
    cluster.run("catalog backup backup").and_then(|_| multiply_backup(cluster, groups / GROUPS_PER_OBJECT))?;
    cluster.replace_coordinator(flags)?;
    cluster.run("catalog restore backup")?;
    fs::remove_file(cluster.path("backup"))?;
    let has_copies = |status: &Value| status["catalog_copies"].as_array().is_some_and(|copies| copies.len() == 4);
    wait_for(cluster, "the copies and the first audit", |status| has_copies(status) && status["partial"] == false)
}

fn measure(kind: &str, groups: usize) -> Result<Figures> {
    let (mut cluster, objects) = (Cluster::start(15)?, groups / GROUPS_PER_OBJECT);
    let etcd = (kind == "etcd").then(|| start_etcd(&cluster)).transpose()?;
    let postgres = (kind == "PostgreSQL").then(Server::start).transpose()?;
    let engine = |name: &str| match (&etcd, &postgres) {
        (Some(etcd), _) => format!("--etcd {} --etcd-prefix {name}", etcd.address),
        (_, Some(server)) => format!("--postgres {} --postgres-schema {name}", server.url),
        _ => format!("--dir {name}"),
    };
    fill(&mut cluster, groups, &engine("large"))?;
    let file = cluster.path(if etcd.is_some() { "etcd/member/snap/db" } else { "large/catalog.redb" });
    let stored_bytes = match &postgres {
        Some(server) => server.stored_bytes("large")?,
        None => std::os::unix::fs::MetadataExt::blocks(&fs::metadata(file)?) * 512,
    };

    let [status] = medians(5, || Ok([seconds(|| cluster.run("status"))?]))?;
    let [list] = medians(3, || Ok([seconds(|| cluster.run("ls"))?]))?;
    let repair = cluster.time("repair")?;
    let peak = peak_mib(&cluster.services[0].child);
    let [restart] = medians(3, || {
        let restart = || {
            cluster.replace_coordinator(&engine("large")).and_then(|()| cluster.run("stat archive/2026/000000000.bin"))
        };
        Ok([seconds(restart)?])
    })?;
    cluster.replace_coordinator(&engine("recovered"))?;
    wait_for(&cluster, "the nodes to call", |status| status["warnings"].to_string().contains("(15 of"))?;
    let recover = seconds(|| {
        ensure!(cluster.run("catalog recover")?["objects"] == objects, "objects are missing");
        Ok(())
    })?;
    let peak_mib = peak.max(peak_mib(&cluster.services[0].child));
    Ok(Figures { seconds: [status, list, repair, restart, recover], peak_mib, stored_bytes })
}

pub fn run() -> Result<()> {
    for engine in ["PostgreSQL", "etcd", "redb"] {
        let (few, many) = (measure(engine, 100_000)?, measure(engine, 1_000_000)?);
        for (index, work) in WORK.into_iter().enumerate() {
            let work = format!("{work}, a million groups on {engine}");
            times(&work, many.seconds[index], "100,000", few.seconds[index], Target::AtMost(12.0));
        }
        let (ours, beside) = (format!("{:.0} MiB", many.peak_mib), format!("100,000: {:.0} MiB", few.peak_mib));
        row("the coordinator's peak memory", &ours, &beside, many.peak_mib / few.peak_mib, Target::AtMost(1.5));
        let (ours, beside) = (many.stored_bytes as f64 / 1e6, few.stored_bytes as f64 / 1e5);
        row(
            "catalog for a group",
            &format!("{ours:.0} B"),
            &format!("100,000: {beside:.0} B"),
            ours / beside,
            Target::None,
        );
    }
    Ok(())
}
