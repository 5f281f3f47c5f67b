//! Real file systems that fill up or turn read-only. Mounting them needs root.

use std::{fs, io::Write, path::PathBuf, process::Command};

use crate::support::*;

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
        fs::create_dir(&mount_point).unwrap();
        Command::new("mount").args(["-t", "tmpfs", "-o", "size=32m", "restripe-test"]).arg(&mount_point).text();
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

    /// Takes all the space that is left, as another program might.
    fn fill(&self) {
        let mut filler = fs::File::options().create(true).append(true).open(self.mount_point.join("filler")).unwrap();
        assert!((0..10_000).any(|_| filler.write_all(&[1; 4096]).is_err()));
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
    let stored =
        (0..30).take_while(|index| disk.run(&format!("put file {index} --code 2+1")).finish().status.success());
    assert!((12..20).contains(&stored.count()));
    disk.run("put file more --code 2+1").fails(1, "space");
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
    let rule = |index: usize| format!("lifecycle set r --prefix {index}/{} --after 1d --to 4+1", "x".repeat(1000));
    let is_refused = |index: usize| {
        disk.fill();
        !disk.run(&rule(index)).finish().status.success()
    };
    assert!((0..2000).any(is_refused));
    disk.fill();
    assert!(disk.run("status").text().contains("reserve is used up"));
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
