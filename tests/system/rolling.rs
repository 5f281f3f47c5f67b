//! Every service is restarted in turn, under load, and no request fails.

use std::{
    fs,
    process::Command,
    sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed},
    thread::{self, sleep},
    time::Duration,
};

use rustix::process::Signal;

use crate::support::*;

const HOSTS: [&str; 4] = ["a", "b", "c", "d"];

/// Two gateways behind a load balancer that never repeats a request.
struct Balancer {
    addresses: [String; 2],
    /// The gateway that takes no new requests, if it is 0 or 1.
    resting: AtomicUsize,
    requests: AtomicUsize,
}

impl Balancer {
    fn curl(&self, path: &str) -> Command {
        let turn = self.requests.fetch_add(1, Relaxed) % 2;
        let address = &self.addresses[if turn == self.resting.load(Relaxed) { 1 - turn } else { turn }];
        let mut command = Command::new("curl");
        command.args(["-sS", "--fail-with-body", "--noproxy", "*", "--aws-sigv4", "aws:amz:us-east-1:s3"]);
        command.args(["--user", &format!("{S3_SECRET}:{S3_SECRET}"), "-H", "x-amz-content-sha256: UNSIGNED-PAYLOAD"]);
        command.arg(format!("http://{address}/{path}"));
        command
    }
}

fn stop(process: &mut Process) {
    process.signal(Signal::TERM);
    assert!(process.wait().success());
}

#[tokio::test(flavor = "multi_thread")]
async fn a_rolling_restart_of_all_services_fails_no_request() {
    let postgres = Postgres::start("");
    let setup = Setup {
        engine: Some(Engine::Postgres(postgres.url())),
        coordinator_flags: "--survive host",
        ..Setup::default()
    };
    let mut cluster = setup.start_coordinators(2).await;
    for host in HOSTS.iter().flat_map(|host| [host; 2]) {
        cluster.add_node(&format!("--host {host}")).await;
    }
    let balancer = Balancer { addresses: [free_address(), free_address()], resting: 2.into(), requests: 0.into() };
    let mut gateways = [0, 1].map(|index| {
        let words = format!("--grace 60s --listen {}", balancer.addresses[index]);
        let mut gateway = cluster.gateway(&format!("gateway-{index}"), &words);
        gateway.start();
        gateway
    });
    balancer.curl("box").args(["-X", "PUT"]).text();

    let (is_over, folder) = (AtomicBool::new(false), cluster.path(""));
    // The last is slow, so that some upload is always half done.
    let users = [(4 * KIB, "1G"), (100 * KIB, "1G"), (MIB, "1G"), (2 * MIB, "500K")];
    let load = |user: usize| {
        let ((size, rate), file) = (users[user], folder.join(format!("file-{user}")));
        for round in (0..10_000).take_while(|_| !is_over.load(Relaxed)) {
            let (path, bytes) = (format!("box/{user}-{}", round % 3), random_bytes(size, round));
            fs::write(&file, &bytes).unwrap();
            let put = balancer.curl(&path).args(["--limit-rate", rate, "--upload-file"]).arg(&file).finish();
            assert!(put.status.success(), "{put:?}");
            let got = balancer.curl(&path).finish();
            assert!(got.stdout == bytes, "{:.500}", String::from_utf8_lossy(&[got.stderr, got.stdout].concat()));
            balancer
                .curl(if round % 2 == 0 { "box?list-type=2" } else { &path })
                .args(["-X", ["GET", "DELETE"][round as usize % 2]])
                .text();
        }
    };
    let roll = || {
        let pause = || sleep(Duration::from_secs(2));
        for (index, gateway) in gateways.iter_mut().enumerate() {
            pause();
            stop(&mut cluster.coordinators[index]);
            pause();
            cluster.coordinators[index].start();
            balancer.resting.store(index, Relaxed);
            pause();
            stop(gateway);
            gateway.start();
            balancer.resting.store(2, Relaxed);
        }
        for (index, host) in HOSTS.iter().enumerate() {
            let may_stop = || cluster.run(&format!("status --can-stop {host}")).finish().status.success();
            assert!((0..60).any(|_| may_stop() || (pause(), false).1), "{host} may never stop");
            cluster.nodes[2 * index..][..2].iter_mut().for_each(|node| stop(&mut node.process));
            pause();
            cluster.nodes[2 * index..][..2].iter_mut().for_each(|node| _ = node.process.start());
        }
    };
    thread::scope(|scope| {
        (0..users.len()).for_each(|user| _ = scope.spawn(move || load(user)));
        let rolled = scope.spawn(roll).join();
        is_over.store(true, Relaxed);
        rolled.unwrap();
    });
    assert!(balancer.requests.into_inner() > 50);
}
