//! Small objects through S3, beside Ceph and SeaweedFS. Each store survives two losses, and syncs before it answers.

use std::{
    fs,
    path::Path,
    process::{Command, Stdio},
    time::Duration,
};

use anyhow::{Context, Result, bail, ensure};

use crate::{
    cluster::{Cluster, SECRET, Service, curl, finish},
    limits::settle_disk,
    namespace::Namespace,
    packs::{disk_bytes, write_files},
    report::{Target, medians, row, seconds},
};

const OBJECTS: usize = 3000;
const OBJECT_BYTES: usize = 4096;
const LONE_OBJECTS: usize = 100;
const ROUNDS: usize = 3;

/// Where one store runs.
struct Bench<'a> {
    services: Vec<Service>,
    network: &'a Namespace,
    folder: &'a Path,
}

impl Bench<'_> {
    fn command(&self, words: &str) -> Command {
        let mut command = self.network.command(words);
        command.current_dir(self.folder).env("CEPH_CONF", self.folder.join("ceph.conf"));
        command.envs(["AWS_ACCESS_KEY_ID", "AWS_SECRET_ACCESS_KEY"].map(|name| (name, SECRET)));
        command.envs([("AWS_REGION", "us-east-1"), ("AWS_EC2_METADATA_DISABLED", "true"), ("no_proxy", "*")]);
        command
    }

    fn run(&self, words: &str) -> Result<Vec<u8>> {
        finish(&mut self.command(words))
    }

    fn start(&mut self, words: &str) -> Result<()> {
        let child = self.command(words).stdout(Stdio::null()).stderr(Stdio::null()).spawn()?;
        self.services.push(Service { child, address: String::new() });
        Ok(())
    }

    /// Puts a second, gets a second, milliseconds for a put alone, and disk over size.
    fn measure(&self, address: &str, used_bytes: impl Fn() -> Result<f64>) -> Result<[f64; 4]> {
        let s5cmd = |workers: usize, words: &str| {
            self.run(&format!("s5cmd --numworkers {workers} --endpoint-url http://{address} {words}"))
        };
        // Until it takes writes. The bucket may be there already.
        let is_ready = |_: &usize| {
            std::thread::sleep(Duration::from_secs(1));
            s5cmd(1, "--retry-count 0 mb s3://bench").ok();
            s5cmd(32, "--retry-count 0 cp ../files/1* s3://bench/warm/").is_ok()
        };
        (0..90).find(is_ready).context("the store never took a write")?;
        let (before, mut round) = (used_bytes()?, 0);
        let [puts, gets] = medians(ROUNDS, || {
            round += 1;
            settle_disk()?;
            let put = seconds(|| s5cmd(32, &format!("cp ../files/* s3://bench/{round}/")))?;
            let get = seconds(|| s5cmd(32, &format!("cp s3://bench/{round}/* copy-{round}/")))?;
            self.run(&format!("diff --recursive --brief ../files copy-{round}"))?;
            Ok([OBJECTS as f64 / put, OBJECTS as f64 / get])
        })?;
        let disk = (used_bytes()? - before) / (ROUNDS * OBJECTS * OBJECT_BYTES) as f64;
        let [alone] = medians(ROUNDS, || {
            round += 1;
            // s5cmd never runs fewer than two workers. curl sends one file after another, on one connection.
            let files = format!("../few/[0-{}]", LONE_OBJECTS - 1);
            Ok([seconds(|| {
                finish(curl(self.command("curl"), address, &format!("{round}/")).args(["--upload-file", &files]))
            })?])
        })?;
        Ok([puts, gets, 1000.0 * alone / LONE_OBJECTS as f64, disk])
    }
}

fn restripe(bench: &mut Bench<'_>) -> Result<[f64; 4]> {
    let cluster = Cluster::start_at(10, [0, 1].map(|_| bench.network.site("127.0.0.1")))?;
    let gateway = cluster.serve(1, "gateway --code 4+2 --plan 8+2")?;
    bench.measure(&gateway.address, || cluster.run("gc").and_then(|_| disk_bytes(cluster.folder.path())))
}

fn seaweedfs(bench: &mut Bench<'_>) -> Result<[f64; 4]> {
    let (local, master) = ("-ip=127.0.0.1 -ip.bind=127.0.0.1", "127.0.0.1:9333");
    bench.run("mkdir -p store/master store/filer store/0 store/1 store/2")?;
    bench.start(&format!(
        "weed master {local} -mdir=store/master -defaultReplication=002 -volumeSizeLimitMB=1024 -telemetry=false"
    ))?;
    for index in 0..3 {
        bench.start(&format!("weed volume {local} -mserver={master} -dir=store/{index} -port=808{index} -max=40"))?;
    }
    bench.start(&format!("weed filer {local} -master={master} -defaultStoreDir=store/filer -s3"))?;
    std::thread::sleep(Duration::from_secs(20));
    // It syncs only where it is told to.
    let script = bench.folder.join("script");
    fs::write(&script, "fs.configure -locationPrefix=/buckets/bench/ -fsync -apply\n")?;
    let told = finish(bench.command(&format!("weed shell -master={master}")).stdin(fs::File::open(script)?))?;
    ensure!(String::from_utf8(told)?.contains("\"fsync\":"), "SeaweedFS was not told to sync");
    bench.measure("127.0.0.1:8333", || disk_bytes(&bench.folder.join("store")))
}

fn ceph(bench: &mut Bench<'_>) -> Result<[f64; 4]> {
    let (root, uuid) = (bench.folder.display(), |number: usize| format!("00000000-0000-4000-8000-{:012}", number + 1));
    let settings = format!(
        "[global];fsid = {};mon_host = v2:127.0.0.1:3300;public_addr = 127.0.0.1;ms_bind_msgr1 = false;\
         auth_cluster_required = none;auth_service_required = none;auth_client_required = none;ms_mon_client_mode = crc;\
         run_dir = {root};mon_data = {root}/mon;mgr_data = {root}/mgr;osd_data = {root}/osd-$id;rgw_data = {root}/rgw;\
         log_file =;admin_socket =;mon_cluster_log_file = /dev/null;mon_data_avail_crit = 1;mgr_initial_modules = status;\
         osd_crush_chooseleaf_type = 0;osd_pool_default_pg_num = 8;osd_pool_default_pg_autoscale_mode = off;\
         osd_memory_target = 1073741824;bluestore_block_create = true;bluestore_block_size = 4294967296;\
         bluestore_debug_enforce_settings = ssd;rgw_frontends = beast endpoint=127.0.0.1:7480;",
        uuid(99)
    );
    fs::write(bench.folder.join("ceph.conf"), settings.replace(';', "\n"))?;
    bench.run(&format!("monmaptool --create --fsid {} --addv a [v2:127.0.0.1:3300] monmap", uuid(99)))?;
    bench.run("ceph-mon --mkfs -i a --monmap monmap").and_then(|_| bench.run("mkdir mgr"))?;
    bench.start("ceph-mon -f -i a").and_then(|()| bench.start("ceph-mgr -f -i a"))?;
    for osd in 0..10 {
        bench.run(&format!("mkdir osd-{osd}")).and_then(|_| bench.run(&format!("ceph osd new {}", uuid(osd))))?;
        bench.run(&format!("ceph-osd --no-mon-config -i {osd} --mkfs --osd-uuid {}", uuid(osd)))?;
        bench.start(&format!("ceph-osd --no-mon-config -i {osd} -f"))?;
    }
    bench.run("ceph osd erasure-code-profile set narrow k=4 m=2 plugin=isa crush-failure-domain=osd")?;
    bench.run("ceph osd pool create default.rgw.buckets.data 16 16 erasure narrow")?;
    bench.run("ceph osd pool application enable default.rgw.buckets.data rgw")?;
    bench.run(&format!(
        "radosgw-admin user create --uid bench --display-name bench --access-key {SECRET} --secret {SECRET}"
    ))?;
    bench.start("radosgw -d -n client.admin")?;
    bench.measure("127.0.0.1:7480", || {
        // Its figures are some seconds behind.
        std::thread::sleep(Duration::from_secs(12));
        let usage: serde_json::Value = serde_json::from_slice(&bench.run("ceph df --format json")?)?;
        usage["stats"]["total_used_bytes"].as_f64().context("Ceph gave no size")
    })
}

pub fn run() -> Result<()> {
    let scratch = tempfile::tempdir()?;
    write_files(&scratch.path().join("files"), OBJECTS, OBJECT_BYTES)?;
    write_files(&scratch.path().join("few"), LONE_OBJECTS, OBJECT_BYTES)?;
    let mut figures = Vec::new();
    for (name, store) in [("restripe", restripe as fn(&mut Bench<'_>) -> _), ("ceph", ceph), ("weed", seaweedfs)] {
        let (network, folder) = (Namespace::new(name)?, scratch.path().join(name));
        fs::create_dir(&folder)?;
        figures.push(store(&mut Bench { services: Vec::new(), network: &network, folder: &folder }).context(name)?);
    }
    let [ours, ceph, weed] = figures[..] else { bail!("a store is missing") };
    let beside =
        |index: usize, digits: usize| format!("Ceph {:.digits$}, SeaweedFS {:.digits$}", ceph[index], weed[index]);
    for (index, work, least) in [(0, "puts a second", 1.5), (1, "gets a second", 1.2)] {
        row(
            work,
            &format!("{:.0}", ours[index]),
            &beside(index, 0),
            ours[index] / ceph[index].max(weed[index]),
            Target::AtLeast(least),
        );
    }
    row(
        "one put alone, ms",
        &format!("{:.1}", ours[2]),
        &beside(2, 1),
        ours[2] / ceph[2].min(weed[2]),
        Target::AtMost(1.25),
    );
    row("disk over size, catalog included", &format!("{:.2}", ours[3]), &beside(3, 2), ours[3], Target::AtMost(1.8));
    Ok(())
}
