//! Real file systems that fill up or turn read-only. Mounting them needs root.

use std::{
    fs,
    io::Write,
    path::{Path, PathBuf},
    process::Command,
};

use crate::support::*;

pub fn mount(folder: &Path, options: &str) {
    fs::create_dir(folder).unwrap();
    Command::new("mount").args(["-t", "tmpfs", "-o", options, "restripe-test"]).arg(folder).text();
}

/// Takes all the space that is left, as another program might.
pub fn fill(folder: &Path) {
    let mut filler = fs::File::options().create(true).append(true).open(folder.join("filler")).unwrap();
    assert!((0..10_000).any(|_| filler.write_all(&[1; 4096]).is_err()));
}

/// Three nodes, each on a small file system of its own. The coordinator has room.
struct SmallNodes(Cluster);

impl SmallNodes {
    async fn new(options: &str) -> Self {
        let mut nodes = Self(Cluster::on_redb(0).await);
        for index in 0..3 {
            mount(&nodes.0.path(&format!("node-{index}")), options);
            nodes.0.add_node("").await;
        }
        nodes
    }
}

impl Drop for SmallNodes {
    fn drop(&mut self) {
        for node in &mut self.0.nodes {
            node.process.kill();
            Command::new("umount").arg(&node.folder).finish();
        }
    }
}

/// A small file system in memory, and `restripe cluster` on it.
struct SmallDisk {
    cluster: Process,
    address: String,
    mount_point: PathBuf,
    folder: tempfile::TempDir,
}

impl SmallDisk {
    fn new() -> Self {
        let (folder, address) = (tempfile::tempdir().unwrap(), free_address());
        let mount_point = folder.path().join("disk");
        mount(&mount_point, "size=32m");
        let mut command = restripe(&format!("cluster --nodes 3 --listen {address} --json --dir"));
        command.arg(&mount_point);
        let mut disk =
            Self { cluster: Process::new(command, &folder.path().join("log")), address, mount_point, folder };
        fs::write(disk.folder.path().join("file"), random_bytes(MIB, 1)).unwrap();
        disk.cluster.start();
        disk.run("put file first --code 2+1").text();
        disk
    }

    fn run(&self, words: &str) -> Command {
        let mut command = restripe(words);
        command.env("RESTRIPE_COORDINATOR", &self.address).current_dir(&self.folder);
        command
    }

    fn assert_reads_before_and_after_a_restart(&mut self) {
        for _ in 0..2 {
            assert!(self.run("get first -").finish().stdout == random_bytes(MIB, 1));
            self.cluster.start();
        }
    }

    fn fill(&self) {
        fill(&self.mount_point);
    }

    fn remount(&self, option: &str) {
        Command::new("mount").args(["-o", &format!("remount,{option}")]).arg(&self.mount_point).text();
    }
}

impl Drop for SmallDisk {
    fn drop(&mut self) {
        self.cluster.kill();
        Command::new("umount").arg(&self.mount_point).finish();
    }
}

#[test]
fn a_disk_that_puts_have_filled_still_reads_deletes_and_restarts() {
    let mut disk = SmallDisk::new();
    // The nodes share the disk, so a put that fails may free enough for the next. Only the first refusal is certain.
    let mut puts = (0..30).map(|index| (index, disk.run(&format!("put file {index} --code 2+1")).finish()));
    let (stored, refused) = puts.find(|(_, output)| !output.status.success()).unwrap();
    let error = String::from_utf8_lossy(&refused.stderr);
    assert!((12..20).contains(&stored) && refused.status.code() == Some(1) && error.contains("space"), "{error}");
    disk.assert_reads_before_and_after_a_restart();
    (0..2).for_each(|index| _ = disk.run(&format!("rm {index}")).text());
    disk.run("put file more --code 2+1").text();
}

#[test]
fn a_disk_that_another_program_has_filled_still_reads_deletes_and_restarts() {
    let mut disk = SmallDisk::new();
    disk.run("put file second --code 2+1").text();
    disk.fill();
    assert!(disk.run("status").text().contains("its disk is full"));
    disk.assert_reads_before_and_after_a_restart();
    disk.run("rm second").text();

    // It goes on taking whatever is freed, the reserve too, until the catalog cannot grow by a page.
    let rule = |index: usize| format!("lifecycle set r --prefix {index}/{} --after 1d --to 2+1", "x".repeat(1000));
    let is_refused = |index: usize| {
        disk.fill();
        !disk.run(&rule(index)).finish().status.success()
    };
    assert!((0..2000).any(is_refused));
    // The nodes share the disk, and may free a piece of their own reserves just after it has been filled.
    let says_so = |_| {
        disk.fill();
        disk.run("status").text().contains("reserve is used up")
    };
    assert!((0..30).any(says_so));
    disk.assert_reads_before_and_after_a_restart();

    fs::remove_file(disk.mount_point.join("filler")).unwrap();
    assert!((0..100).any(|_| disk.run("put file third --code 2+1").finish().status.success()));
    assert_eq!(disk.run("status").json()["warnings"], serde_json::json!([]));
    disk.assert_reads_before_and_after_a_restart();
}

#[test]
fn a_cluster_starts_on_a_read_only_disk_and_serves_reads() {
    let mut disk = SmallDisk::new();
    disk.cluster.kill();
    disk.remount("ro");
    disk.cluster.start();
    disk.assert_reads_before_and_after_a_restart();
    assert_eq!(disk.run("status").text().matches("Read-only file system").count(), 2);
    disk.run("put file second --code 2+1").fails(1, "Read-only file system");
    disk.remount("rw");
    disk.cluster.start();
    disk.run("put file second --code 2+1").text();
}

#[tokio::test]
async fn nodes_that_another_program_keeps_full_still_free_their_shards() {
    let SmallNodes(cluster) = &mut SmallNodes::new("size=8m").await;
    for key in 0..20 {
        cluster.put(&key.to_string(), 300 * KIB, "2+1", MIB).await;
    }
    for key in 0..20 {
        cluster.nodes.iter().for_each(|node| fill(&node.folder));
        if key == 10 {
            cluster.nodes.iter_mut().for_each(|node| _ = node.process.start());
            cluster.coordinators[0].start();
        }
        cluster.run(&format!("rm {key}")).text();
    }
    cluster.nodes.iter().for_each(|node| fill(&node.folder));
    cluster.run("gc").text();
    assert_eq!(cluster.files().len(), 0);
}

#[tokio::test]
async fn compaction_makes_room_on_disks_that_small_objects_have_filled() {
    let SmallNodes(cluster) = &SmallNodes::new("size=32m").await;
    let (mut objects, options) = (Objects::new(), written_at("2+1", 4 * MIB));
    for batch in 0..40 {
        let more = small_objects(&format!("{batch:02}/"), 20, 100_000);
        let puts = more.iter().map(|(key, bytes)| cluster.client.put_bytes(key, bytes.clone(), &options));
        let stored = futures::future::join_all(puts).await;
        objects.extend(more.into_iter().zip(stored).filter_map(|(object, stored)| stored.ok().map(|_| object)));
    }
    assert!((500..640).contains(&objects.len()), "{}", objects.len());
    let full_bytes = cluster.stored_bytes();
    cluster.delete_unless(&mut objects, |index| index % 4 == 0).await;
    cluster.gc().await;
    assert!(cluster.stored_bytes() < full_bytes / 3);
    cluster.assert_all_read(&objects).await;
    cluster.put("large", 20 * MIB, "2+1", MIB).await;
}

#[tokio::test]
async fn a_node_that_is_out_of_inodes_says_so_and_still_deletes() {
    let SmallNodes(cluster) = &SmallNodes::new("size=32m,nr_inodes=100").await;
    cluster.put("x", 4000, "2+1", 1000).await;
    for node in &cluster.nodes {
        assert!((0..100).any(|index| fs::write(node.folder.join(format!("filler-{index}")), "").is_err()));
    }
    let status = cluster.client.status().await.unwrap();
    assert!(status.nodes.iter().all(|node| node.free_bytes == 0), "{status:?}");
    assert!(cluster.run("status").text().contains("out of inodes"));
    cluster.run("put node-0/node.json y --code 2+1").fails(1, "out of space");
    cluster.run("rm x").text();
    eventually("its shards are gone", async || cluster.files().is_empty()).await;
}

#[tokio::test]
async fn a_catalog_on_a_small_disk_takes_no_inline_bytes() {
    let mut cluster = Cluster::on_redb(3).await;
    let (catalog, aside) = (cluster.path("catalog"), cluster.path("aside"));
    let is_inline = async |cluster: &Cluster, key: &str| {
        cluster.put_inline(key, b"bytes", "2+1").await?;
        cluster.client.stat(key).await.map(|layout| layout.pack.is_some_and(|pack| pack.inline))
    };
    assert_eq!(is_inline(&cluster, "before").await, Ok(true));
    cluster.coordinators[0].kill();
    fs::rename(&catalog, &aside).unwrap();
    mount(&catalog, "size=64m");
    fs::copy(aside.join("catalog.redb"), catalog.join("catalog.redb")).unwrap();
    cluster.coordinators[0].start();
    cluster.settle().await;
    let found = is_inline(&cluster, "after").await;
    cluster.coordinators[0].kill();
    Command::new("umount").arg(&catalog).finish();
    assert_eq!(found, Ok(false));
}

#[tokio::test]
async fn large_shards_fill_a_disk_cleanly() {
    let SmallNodes(cluster) = &SmallNodes::new("size=16m").await;
    let bytes = random_bytes(10 * MIB + 1, 1);
    fs::write(cluster.path("file"), &bytes).unwrap();
    for key in ["first", "second"] {
        cluster.run(&format!("put file {key} --code 2+1")).text();
    }
    cluster.run("put file third --code 2+1").fails(1, "space");
    cluster.assert_reads("second", &bytes).await;
    cluster.run("rm first").text();
    cluster.run("put file third --code 2+1").text();
    cluster.assert_reads("third", &bytes).await;
}
