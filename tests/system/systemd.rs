//! The units in deploy/systemd, under a real systemd in a container.

use std::{fs, os::unix::fs::symlink, process::Command};

use serde_json::Value;

use crate::{containers::docker, support::*};

const UNITS: &str = "restripe-coordinator restripe-gateway restripe-node@01 restripe-node@02";

/// The name of the container, and of its image.
struct Machine(String);

impl Machine {
    async fn boot() -> Self {
        let (machine, folder) =
            (Self(format!("restripe-test-{}", rand::random::<u32>())), tempfile::tempdir().unwrap());
        let (name, project, binary) = (&machine.0, env!("CARGO_MANIFEST_DIR"), env!("CARGO_BIN_EXE_restripe"));
        fs::create_dir(folder.path().join("root")).unwrap();
        for link in ["bin", "sbin", "lib", "lib64"] {
            symlink(format!("usr/{link}"), folder.path().join("root").join(link)).unwrap();
        }
        fs::write(folder.path().join("Dockerfile"), "FROM scratch\nCOPY root /").unwrap();
        docker(&format!("build --quiet --tag {name} {}", folder.path().display()));
        docker(&format!(
            "run --detach --name {name} --hostname one --add-host one:127.0.0.1 --network none --cgroupns private \
             --cap-add SYS_ADMIN --security-opt seccomp=unconfined --security-opt apparmor=unconfined \
             --tmpfs /run --tmpfs /tmp --env container=docker --volume /usr:/usr:ro --volume {binary}:/restripe:ro \
             --volume {project}/deploy/systemd:/units:ro --volume {project}/tests/system/boot:/boot:ro {name} /boot"
        ));
        eventually("systemd is up", async || machine.shell("systemctl is-system-running").finish().status.success())
            .await;
        machine
    }

    fn shell(&self, script: &str) -> Command {
        let mut command = Command::new("docker");
        command.args(["exec", &self.0, "sh", "-ec", script]);
        command
    }

    fn nodes_up(&self, token: &str) -> usize {
        let status = self.shell(&format!("RESTRIPE_TOKEN={token} restripe status --json")).finish().stdout;
        let status: Value = serde_json::from_slice(&status).unwrap_or_default();
        status["nodes"].as_array().into_iter().flatten().filter(|node| node["up"] == true).count()
    }
}

impl Drop for Machine {
    fn drop(&mut self) {
        if std::thread::panicking() {
            eprintln!("{}", String::from_utf8_lossy(&self.shell("journalctl --lines 30").finish().stdout));
        }
        for removal in ["rm", "rmi"] {
            Command::new("docker").args([removal, "--force", &self.0]).finish();
        }
    }
}

#[tokio::test]
async fn the_units_say_when_they_are_ready_serve_confined_reload_and_follow_their_disks() {
    let machine = Machine::boot().await;
    assert_eq!(
        machine.shell(&format!("systemd-analyze verify {} 2>&1", UNITS.replace(' ', ".service ") + ".service")).text(),
        ""
    );
    machine.shell(&format!("timeout 100 systemctl enable --now {UNITS}")).text();
    machine.shell("for port in 7400 7490 7501 7502; do bash -c \"echo >/dev/tcp/127.0.0.1/$port\"; done").text();
    let ids = || machine.shell(&format!("systemctl show --property MainPID --value {UNITS}")).text();
    for (id, unit) in ids().split_whitespace().zip(UNITS.split(' ')) {
        let state = machine.shell(&format!("cat /proc/{id}/status")).text();
        assert!(
            ["Uid:\t900\t", "CapBnd:\t0000000000000000", "NoNewPrivs:\t1", "Seccomp:\t2"]
                .iter()
                .all(|line| state.contains(line))
        );
        machine.shell(&format!("systemd-analyze security --threshold 20 {unit}.service")).text();
    }
    eventually("the nodes have joined", async || machine.nodes_up("old") == 2).await;
    let round_trip = "s3() { curl -sS --fail-with-body --aws-sigv4 aws:amz:us-east-1:s3 --user a-test-secret:a-test-secret \
                      -H 'x-amz-content-sha256: UNSIGNED-PAYLOAD' \"$@\"; }; head -c 3000000 /restripe >/tmp/file; \
                      s3 -T /tmp/file one:7490/box/x; s3 one:7490/box/x | cmp - /tmp/file";
    machine.shell(&round_trip.replace("head -c", "s3 -X PUT one:7490/box; head -c")).text();

    let before = ids();
    machine.shell(&format!("echo new >/etc/restripe/token; systemctl reload {UNITS}")).text();
    eventually("the new token is in use", async || machine.nodes_up("new") == 2).await;
    machine.shell(&format!("{round_trip}; grep -q PutObject /var/log/restripe/s3.log")).text();
    assert_eq!(ids(), before);

    assert!(!machine.shell("systemctl start restripe-node@03").finish().status.success());
    machine.shell("systemctl stop srv-restripe-disk02.mount").text();
    eventually("its node has stopped", async || machine.nodes_up("new") == 1).await;
    assert_eq!(machine.shell("find /srv/restripe/disk02 /srv/restripe/disk03 -mindepth 1").text(), "");
}
