//! Starts each store.

use std::{fs, time::Duration};

use anyhow::{Result, bail, ensure};

use super::bench::Bench;
use crate::{
    cluster::{Cluster, SECRET, finish},
    packs::disk_bytes,
};

type UsedBytes = Box<dyn Fn(&Bench) -> Result<f64>>;

pub struct Store {
    /// Of its S3 service.
    pub address: String,
    used_bytes: UsedBytes,
    /// Its services, without any client.
    pub processes: Vec<u32>,
    pub bench: Bench,
}

impl Store {
    fn new(bench: Bench, address: &str, used_bytes: impl Fn(&Bench) -> Result<f64> + 'static) -> Self {
        let processes = bench.services.iter().map(|service| service.child.id()).collect();
        Self { address: address.to_owned(), used_bytes: Box::new(used_bytes), processes, bench }
    }

    pub fn used_bytes(&self) -> Result<f64> {
        (self.used_bytes)(&self.bench)
    }
}

pub fn restripe(mut bench: Bench) -> Result<Store> {
    let cluster = Cluster::start_at(10, [0, 1].map(|_| bench.network.site("127.0.0.1")))?;
    let gateway = cluster.serve(1, "gateway --code 4+2 --plan 8+2")?;
    let address = gateway.address.clone();
    bench.services.push(gateway);
    let processes = cluster.processes();
    let mut store =
        Store::new(bench, &address, move |_| cluster.run("gc").and_then(|_| disk_bytes(cluster.folder.path())));
    store.processes.extend(processes);
    Ok(store)
}

/// Six servers with a drive each, at 4+2.
pub fn minio(mut bench: Bench) -> Result<Store> {
    // In a container, it refuses peers at 127.0.0.1.
    bench.run("ip address add 192.0.2.1/32 dev lo")?;
    let store = bench.folder.join("store");
    let drives = Vec::from_iter((0..6).map(|index| format!("http://192.0.2.1:900{index}{}/{index}", store.display())));
    let settings = format!(
        "MINIO_ROOT_USER={SECRET} MINIO_ROOT_PASSWORD={SECRET} MINIO_STORAGE_CLASS_STANDARD=EC:2 MINIO_CI_CD=on \
         MINIO_BROWSER=off MINIO_UPDATE=off"
    );
    for index in 0..6 {
        bench.start(&format!(
            "env {settings} minio server --certs-dir certs --address :900{index} {}",
            drives.join(" ")
        ))?;
    }
    Ok(Store::new(bench, "127.0.0.1:9000", move |_| disk_bytes(&store)))
}

pub fn seaweedfs(mut bench: Bench) -> Result<Store> {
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
    Ok(Store::new(bench, "127.0.0.1:8333", |bench| disk_bytes(&bench.folder.join("store"))))
}

pub fn ceph(mut bench: Bench) -> Result<Store> {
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
    for (pool, k) in [("default.rgw.buckets.data", 4), ("cold", 8)] {
        bench.run(&format!("ceph osd erasure-code-profile set k{k} k={k} m=2 plugin=isa crush-failure-domain=osd"))?;
        bench.run(&format!("ceph osd pool create {pool} 16 16 erasure k{k}"))?;
        bench.run(&format!("ceph osd pool application enable {pool} rgw"))?;
    }
    bench.run(&format!(
        "radosgw-admin user create --uid bench --display-name bench --access-key {SECRET} --secret {SECRET}"
    ))?;
    let class = "--placement-id default-placement --storage-class STANDARD_IA";
    bench.run(&format!("radosgw-admin zonegroup placement add --rgw-zonegroup default {class}"))?;
    bench.run(&format!("radosgw-admin zone placement add --rgw-zone default {class} --data-pool cold"))?;
    bench.start("radosgw -d -n client.admin")?;
    Ok(Store::new(bench, "127.0.0.1:7480", |_| bail!("its use of the disk is not measured")))
}
