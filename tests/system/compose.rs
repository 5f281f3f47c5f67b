//! The compose cluster: traffic by the kernel's count, and containers that fail.

use std::{fs, process::Command, thread, time::Duration};

use serde_json::Value;

use crate::{
    containers::{Containers, docker},
    support::*,
};

const SHARD: u64 = 4 << 20;
const GROUPS: u64 = 2;

fn shards(cluster: &Containers) -> Vec<Value> {
    let stripes = cluster.restripe("stat x")["stripes"].take();
    stripes.as_array().unwrap().iter().flat_map(|stripe| stripe["shards"].as_array().unwrap().clone()).collect()
}

fn service(shard: &Value) -> &str {
    shard["address"].as_str().unwrap().split(':').next().unwrap()
}

fn wait_until(what: &str, mut holds: impl FnMut() -> bool) {
    assert!(
        (0..300).any(|_| holds() || {
            thread::sleep(Duration::from_millis(200));
            false
        }),
        "never: {what}"
    );
}

fn wait_for_all_nodes(cluster: &Containers) {
    let are_up = || cluster.restripe("status")["nodes"].as_array().unwrap().iter().all(|node| node["up"] == true);
    wait_until("all nodes are up", are_up);
}

/// Prints the table in docs/deployment.md.
#[test]
fn the_kernel_confirms_the_traffic() {
    let cluster = Containers::up("");
    println!(
        "| conversion | method | bound | payload | at the interfaces | interfaces / bound |\n|---|---|--:|--:|--:|--:|"
    );
    // The codes, the data shards, the bound, the direct route's traffic, and β of a data node in half shards.
    for (from, target, width, bound, direct, data_beta) in
        [("4+1", "8+2", 8, 8, 5, 1), ("6+3", "12+3", 12, 9, 0, 0), ("6+2", "12+4", 12, 14, 9, 1)]
    {
        for (method, flags, payload) in [
            ("re-encoding", "--reencode", code(target).n() as u64),
            ("coordinator route", "", bound),
            ("direct route", "--route direct", direct),
        ] {
            cluster.put((GROUPS * width * SHARD) as usize, &format!("--code {from} --plan {target}"));
            let before = shards(&cluster);
            let (report, wire) = cluster.count_around(|| cluster.restripe(&format!("convert x --to {target} {flags}")));
            let in_shards = |bytes: u64| bytes as f64 / (GROUPS * SHARD) as f64;
            let counted = in_shards(wire.values().map(|[sent, _]| sent).sum());
            let reported = in_shards(["read_bytes", "written_bytes"].iter().map(|f| report[f].as_u64().unwrap()).sum());
            println!(
                "| {from} → {target} | {method} | {bound} | {reported} | {counted:.3} | {:.3} |",
                counted / bound as f64
            );
            assert_eq!((reported, &report["relocated_bytes"]), (payload as f64, &0.into()));
            assert!((reported..=(1.06 * reported).max(0.05)).contains(&counted));

            let after = shards(&cluster);
            for (name, counts) in wire.iter().filter(|(name, _)| name.starts_with("node") && flags.is_empty()) {
                let beta = |shard: &Value| if shard["role"] == "data" { data_beta * SHARD / 2 } else { SHARD };
                let pulled: u64 = before.iter().filter(|shard| service(shard) == name).map(beta).sum();
                let pushed = after.iter().filter(|shard| service(shard) == name && shard["role"] == "parity").count();
                for (&counted, planned) in counts.iter().zip([pulled, pushed as u64 * SHARD]) {
                    assert!(counted >= planned && counted - planned < planned / 17 + SHARD / 25, "{name}: {counts:?}");
                }
            }
            cluster.assert_reads();
        }
    }
}

/// Does `harm` to a parity's container in mid-conversion, and `cure` once the conversion is done.
fn convert_despite(cluster: &Containers, route: &str, victim: Option<&str>, harm: &str, cure: &str) {
    cluster.put(12 * 8 * 256 * KIB, "--code 4+1 --plan 8+2 --shard-size 256K");
    let last = shards(cluster).pop().unwrap();
    let victim = victim.unwrap_or(service(&last));
    let fill = |words: &str| {
        let network = format!("{}_default", cluster.project);
        words.replace("ID", &cluster.id(victim)).replace("NAME", victim).replace("NETWORK", &network)
    };
    let (harm, cure) = (fill(harm), fill(cure));
    let job = cluster.restripe(&format!("convert x --to 8+2 --route {route} --limit-rate 4M --detach"));
    docker(&harm);
    let report = cluster.restripe(&format!("jobs watch {}", job["id"].as_str().unwrap()));
    assert!(report["rebuilt_shards"] != 0 || report["extra_bytes"] != 0 || report["resumes"] != 0, "it came too late");
    cluster.assert_reads();
    docker(&cure);
    wait_for_all_nodes(cluster);
    let scrub = cluster.restripe("scrub");
    assert_eq!([&scrub["checked_shards"], &scrub["damaged_shards"]], [120, 0]);
}

#[test]
fn data_survives_failing_containers_a_rolling_restart_down_and_up_and_the_loss_of_the_catalogs_volume() {
    let cluster = Containers::up("");
    for container in cluster.inspect().values() {
        assert_eq!(container["Config"]["User"], "65532:65532");
        let published = container["HostConfig"]["PortBindings"].as_object().unwrap().values();
        assert!(published.into_iter().all(|bindings| bindings[0]["HostIp"] == "127.0.0.1"));
    }
    let published = format!("ls --coordinator 127.0.0.1:{}", cluster.setting("COORDINATOR_PORT"));
    restripe(&published).fails(1, "the token is missing");
    cluster.script("restripe catalog backup /tmp/outside").fails(1, "cannot write");

    convert_despite(&cluster, "coordinator", None, "kill ID", "start ID");
    convert_despite(&cluster, "direct", None, "pause ID", "unpause ID");
    convert_despite(
        &cluster,
        "coordinator",
        None,
        "network disconnect NETWORK ID",
        "network connect --alias NAME NETWORK ID",
    );
    assert!(cluster.script("demo file").text().contains("every byte matches"));

    let (containers, mut reads) = (cluster.inspect(), 0);
    let coordinator = (published.rsplit(' ').next().unwrap(), cluster.setting("RESTRIPE_TOKEN"));
    thread::scope(|scope| {
        let restarting = scope.spawn(|| {
            for (name, container) in containers.iter().filter(|(name, _)| name.starts_with("node")) {
                docker(&format!("restart {}", container["Id"].as_str().unwrap()));
                wait_until(&format!("{name} is back"), || {
                    let mut status = restripe(&format!("status --coordinator {}", coordinator.0));
                    status.env("RESTRIPE_TOKEN", &coordinator.1).json()["degraded_stripes"] == 0
                });
            }
        });
        while !restarting.is_finished() {
            cluster.assert_reads();
            reads += 1;
        }
    });
    assert!(reads > 3);

    let address = |container: &Value| {
        container["NetworkSettings"]["Networks"][format!("{}_default", cluster.project)]["IPAddress"].clone()
    };
    cluster.script("down").text();
    let (keys, settings) = (cluster.folder.path().join("keys"), cluster.folder.path().join("env"));
    fs::write(&keys, "a".repeat(64)).unwrap();
    let line = format!("RESTRIPE_ENCRYPTION_KEY_FILE={}\n", keys.display());
    fs::write(&settings, fs::read_to_string(&settings).unwrap() + &line).unwrap();
    cluster.script("up").text();
    assert_eq!(cluster.restripe("put keys secret --encrypt --code 2+1")["encrypted"], true);
    cluster.restripe("rm secret");
    assert!(!containers.values().map(address).eq(cluster.inspect().values().map(address)), "no address changed");
    cluster.assert_reads();
    assert_eq!(cluster.restripe("status")["degraded_stripes"], 0);

    let aws = |words: &str| {
        let mut command = Command::new("aws");
        command.envs(["AWS_ACCESS_KEY_ID", "AWS_SECRET_ACCESS_KEY"].map(|name| (name, cluster.setting(name))));
        command.env("AWS_ENDPOINT_URL", format!("http://127.0.0.1:{}", cluster.setting("S3_PORT")));
        command.args(words.split(' ')).current_dir(&cluster.folder).text()
    };
    aws("s3 mb s3://films");
    aws("s3 cp file s3://films/one");
    aws("s3 cp s3://films/one s3://films/one --storage-class STANDARD_IA");
    assert_eq!(cluster.restripe("stat films/one")["code"], "12+3");

    cluster.script("down").text();
    docker(&format!("volume rm {}_coordinator", cluster.project));
    let complaint = cluster.script("up").finish().stderr;
    assert!(String::from_utf8_lossy(&complaint).contains("deploy/restripe catalog recover"));
    assert_eq!(cluster.restripe("catalog recover")["complete"], true);
    cluster.script("up").text();
    cluster.assert_reads();
    assert_eq!(cluster.restripe("stat films/one")["code"], "12+3");
    assert!(aws("s3 ls").contains("films"));
}

#[test]
fn the_etcd_variant_outlives_a_coordinator_and_a_member() {
    let cluster = Containers::up("--etcd");
    assert_eq!(cluster.inspect().len(), 22);
    docker(&format!("kill {}", cluster.id("etcd-1")));
    convert_despite(&cluster, "coordinator", Some("coordinator"), "kill ID", "start ID");
}

#[test]
fn the_postgres_variant_outlives_a_crash_of_the_server_and_a_coordinator() {
    let cluster = Containers::up("--postgres");
    cluster.script("up --etcd").fails(1, "keeps its catalog in postgres");
    cluster.put(1000, "");
    docker(&format!("restart --signal KILL {}", cluster.id("postgres")));
    cluster.assert_reads();
    convert_despite(&cluster, "coordinator", Some("coordinator"), "kill ID", "start ID");
}
