//! Ten million small objects against one million on PostgreSQL, and two coordinators against one.
//!
//! The records are made up: they are copies of one real pack's, under other keys, and all name its shards.

use std::{
    fs,
    io::{BufWriter, Write},
    process::Stdio,
};

use anyhow::{Context, Result, ensure};
use futures::{StreamExt, TryStreamExt, future::try_join_all};
use prost::Message;
use restripe_client::{Client, PutOptions};
use restripe_model::copies::{BackupReader, old_backup::Record};
use restripe_proto::{checksum::crc, v1};

use crate::{
    catalog::wait_for,
    cluster::{Cluster, SECRET, finish},
    database::Server,
    limits::settle_disk,
    memory::peak_mib,
    report::{Target, medians, row, seconds},
};

const PACK_OBJECTS: usize = 1000;
const WRITERS: usize = 16;
/// By each writer, in one round.
const PUTS: usize = 20;
const WORK: [&str; 4] = ["look up a key", "list a page of 1,000", "put 4 KiB", "`status`"];

fn key_of(index: usize) -> String {
    format!("archive/2026/{index:09}.bin")
}

/// Writes a record as a row of COPY's binary form, at revision 1.
fn write_row(output: &mut impl Write, key: &[u8], body: &impl Message) -> Result<()> {
    let body = body.encode_to_vec();
    let value = [&[2], &crc(&[&[2], key, &body].concat()).to_le_bytes()[..], &body].concat();
    output.write_all(&3_u16.to_be_bytes())?;
    for field in [key, &1_u64.to_be_bytes(), &value] {
        output.write_all(&(field.len() as u32).to_be_bytes()).and_then(|()| output.write_all(field))?;
    }
    Ok(())
}

/// Adds copies of the one pack in `records` straight to the table, since a restore would take a quarter of an hour.
fn multiply(server: &Server, records: &[Record], objects: usize) -> Result<()> {
    let under = |prefix: &'static [u8]| records.iter().filter(move |record| record.key.starts_with(prefix));
    ensure!(under(b"content/").count() == 1, "the objects are not in one pack");
    let first = |prefix: &'static [u8]| under(prefix).next().map(|record| &record.value[5..]).context("no record");
    let (content, list) = (v1::Content::decode(first(b"content/")?)?, v1::PackMembers::decode(first(b"members/")?)?);
    let members = under(b"object/").map(|own| v1::Object::decode(&own.value[5..])).collect::<Result<Vec<_>, _>>()?;
    let mut copy = server.psql("COPY restripe.records FROM STDIN (FORMAT binary)")?.stdin(Stdio::piped()).spawn()?;
    let mut output = BufWriter::new(copy.stdin.take().context("no input")?);
    output.write_all(b"PGCOPY\n\xff\r\n\0\0\0\0\0\0\0\0\0")?;
    for start in (PACK_OBJECTS..objects).step_by(PACK_OBJECTS) {
        let (id, keys) =
            (rand::random::<[u8; 16]>().to_vec(), Vec::from_iter((start..start + PACK_OBJECTS).map(key_of)));
        write_row(&mut output, &[b"content/", &id[..]].concat(), &v1::Content { id: id.clone(), ..content.clone() })?;
        for Record { key, value } in under(b"group/") {
            write_row(&mut output, &[b"group/", &id[..], &key[22..]].concat(), &v1::Group::decode(&value[5..])?)?;
        }
        for (key, member) in keys.iter().zip(&members) {
            let extent = member.extent.clone().map(|extent| v1::Extent { pack: id.clone(), ..extent });
            let object =
                v1::Object { key: key.clone(), content: rand::random::<[u8; 16]>().into(), extent, ..member.clone() };
            write_row(&mut output, format!("object/{key}").as_bytes(), &object)?;
        }
        write_row(&mut output, &[b"members/", &id[..]].concat(), &v1::PackMembers { keys, ..list.clone() })?;
    }
    output.write_all(&[0xff; 2]).and_then(|()| output.flush())?;
    drop(output);
    ensure!(copy.wait()?.success(), "COPY failed");
    finish(&mut server.psql("VACUUM ANALYZE restripe.records")?).map(drop)
}

struct Store {
    cluster: Cluster,
    server: Server,
    client: Client,
    objects: usize,
}

impl Store {
    fn flags(server: &Server) -> String {
        format!("--postgres {} --compact-every never", server.url)
    }

    fn fill(objects: usize) -> Result<Self> {
        let (server, mut cluster) = (Server::start()?, Cluster::start(10)?);
        let (client, options) = (cluster.client()?, PutOptions::new("4+2".parse()?));
        let keys = Vec::from_iter((0..PACK_OBJECTS).map(key_of));
        cluster
            .runtime
            .block_on(try_join_all(keys.iter().map(|key| client.put_bytes(key, vec![1; 4096], &options))))?;
        cluster.run("gc").and_then(|_| cluster.run("catalog backup backup"))?;
        cluster.replace_coordinator(&Self::flags(&server))?;
        cluster.run("catalog restore backup")?;
        multiply(&server, &BackupReader::default().feed(&fs::read(cluster.path("backup"))?)?, objects)?;
        // A new one begins with an audit, and with a snapshot for the nodes.
        cluster.replace_coordinator(&Self::flags(&server))?;
        let audit = seconds(|| wait_for(&cluster, "the first audit", |status| status["objects"] == objects))?;
        wait_for(&cluster, "the copies", |status| {
            status["catalog_copies"].as_array().is_some_and(|all| all.len() == 3)
        })?;
        let status = cluster.run("status")?;
        ensure!(
            status["damaged_records"] == 0 && status["degraded_stripes"] == 0,
            "the records are not sound: {status}"
        );
        println!("| the first audit of {objects} objects | {audit:.1} s | | | | |");
        Ok(Self { cluster, server, client, objects })
    }

    /// Milliseconds for one of `WORK`.
    fn time(&self, work: usize) -> Result<f64> {
        let (Self { client, .. }, options, count) = (self, PutOptions::new("4+2".parse()?), [500, 20, 40, 20][work]);
        let all = async {
            for key in (0..count).map(|_| key_of(rand::random_range(0..self.objects))) {
                match work {
                    0 => drop(client.head(&key).await?),
                    1 => {
                        let page: Vec<_> = client.list(&key[..key.len() - 8]).take(1000).try_collect().await?;
                        ensure!(page.len() == 1000, "objects are missing");
                    }
                    2 => drop(client.put_bytes(&format!("{key}.new"), vec![1; 4096], &options).await?),
                    _ => drop(client.status().await?),
                }
            }
            Ok(())
        };
        Ok(seconds(|| self.cluster.runtime.block_on(all))? * 1000.0 / f64::from(count))
    }

    /// Puts a second, by writers who each have a client of their own and are dealt out over `coordinators`.
    fn rate(&self, coordinators: &[&str]) -> Result<f64> {
        let options = &PutOptions::new("4+2".parse()?);
        let write = |writer: usize| async move {
            let client = Client::builder(coordinators[writer % coordinators.len()]).token(SECRET).build()?;
            for _ in 0..PUTS {
                client.put_bytes(&format!("new/{:x}", rand::random::<u64>()), vec![1; 4096], options).await?;
            }
            anyhow::Ok(())
        };
        Ok((PUTS * WRITERS) as f64 / seconds(|| self.cluster.runtime.block_on(try_join_all((0..WRITERS).map(write))))?)
    }
}

pub fn run() -> Result<()> {
    let (few, many) = (Store::fill(1_000_000)?, Store::fill(10_000_000)?);
    let compare = |work: &str, unit: &str, [ours, theirs]: [f64; 2], target: Target| {
        row(work, &format!("{ours:.2} {unit}"), &format!("a million: {theirs:.2} {unit}"), ours / theirs, target);
    };
    let sizes = [&many, &few]
        .map(|own| own.server.stored_bytes("restripe").map_or(f64::NAN, |all| all as f64 / own.objects as f64));
    settle_disk()?;
    for (index, work) in WORK.into_iter().enumerate() {
        let times = medians(9, || Ok([many.time(index)?, few.time(index)?]))?;
        compare(&format!("{work}, among 10 million"), "ms", times, Target::AtMost(1.5));
    }
    let peaks = [&many, &few].map(|own| peak_mib(&own.cluster.services[0].child));
    compare("the coordinator's peak memory", "MiB", peaks, Target::AtMost(1.5));
    compare("catalog for an object", "B", sizes, Target::None);
    drop(many);

    let second = few.cluster.serve(0, &format!("coordinator {}", Store::flags(&few.server)))?;
    finish(&mut few.cluster.command(&format!("status --full --coordinator {}", second.address)))?;
    let both = [&few.cluster.services[0].address[..], &second.address];
    let [two, one] = medians(21, || Ok([few.rate(&both)?, few.rate(&both[..1])?]))?;
    let work = format!("puts a second from {WRITERS} writers, on two coordinators");
    row(&work, &format!("{two:.0}"), &format!("on one: {one:.0}"), two / one, Target::AtLeast(1.0));
    Ok(())
}
