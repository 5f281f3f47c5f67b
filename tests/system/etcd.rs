//! Several coordinators on one etcd.

use restripe_client::internal::Session;
use rustix::process::Signal;

use crate::support::*;

async fn two_coordinators(etcd: &Etcd) -> Cluster {
    let coordinator_flags = "--etcd-history 1s";
    Setup { nodes: 7, engine: Some(Engine::Etcd(etcd.addresses.clone())), coordinator_flags, ..Setup::default() }
        .start_coordinators(2)
        .await
}

fn client_of(cluster: &Cluster, index: usize) -> Session {
    Session::new(cluster.dialer.apart(), cluster.address.split(',').nth(index).unwrap()).unwrap()
}

/// Starts a slow conversion on the first coordinator, and returns once part of it is done.
async fn convert_slowly(cluster: &Cluster, route: restripe_client::Route) -> (Vec<u8>, String) {
    let bytes = cluster.put("x", 24 * 4 * 16 * KIB, "2+1,4+2", 16 * KIB).await;
    let first = client_of(cluster, 0);
    let job = first.convert("x", &to("4+2").route(route).limit_rate(Some(500_000))).await.unwrap();
    eventually("a group has converted", async || first.head("x").await.unwrap().converting_to.is_some()).await;
    (bytes, job.id)
}

#[tokio::test]
async fn another_coordinator_finishes_the_conversion_of_one_that_was_killed() {
    let etcd = Etcd::start(1, &[]);
    let mut cluster = two_coordinators(&etcd).await;
    for route in ROUTES {
        let (bytes, job) = convert_slowly(&cluster, route).await;
        cluster.coordinators[0].kill();
        assert_eq!(cluster.client.wait(&job, |_| {}).await.unwrap().check().unwrap().resumes, 1);
        assert_eq!(cluster.client.head("x").await.unwrap().code, "4+2");
        // The node's list of coordinators fails over too.
        cluster.add_node("").await;
        cluster.audit("x", &bytes).await;
        cluster.coordinators[0].start();
    }
}

#[tokio::test]
async fn a_coordinator_paused_past_its_lease_does_no_harm_on_waking() {
    let etcd = Etcd::start(1, &[]);
    let cluster = two_coordinators(&etcd).await;
    let (bytes, job) = convert_slowly(&cluster, ROUTES[0]).await;
    cluster.coordinators[0].signal(Signal::STOP);
    assert_eq!(cluster.client.wait(&job, |_| {}).await.unwrap().check().unwrap().resumes, 1);
    cluster.convert("x", to("3+3")).await;
    let layout = cluster.client.stat("x").await.unwrap();

    cluster.coordinators[0].signal(Signal::CONT);
    let woken = client_of(&cluster, 0);
    woken.wait(&job, |_| {}).await.unwrap().check().unwrap();
    cluster.audit_alone("x", &bytes).await;
    assert_eq!(woken.stat("x").await.unwrap(), layout);
}

#[tokio::test]
async fn coordinators_serve_at_once_and_race_safely_while_an_etcd_member_is_down() {
    let mut etcd = Etcd::start(3, &[]);
    let cluster = two_coordinators(&etcd).await;
    let bytes = cluster.put("x", 200 * 1000, "2+2", 1000).await;
    etcd.members[0].kill();
    let convert = async |index: usize, target: &str| {
        let client = client_of(&cluster, index);
        client.put_bytes(target, target.to_owned(), &written_at("2+1", 1000)).await.unwrap();
        client.wait(&client.convert("x", &to(target)).await.unwrap().id, |_| {}).await.unwrap().check()
    };
    let outcomes = tokio::join!(convert(0, "4+2"), convert(1, "5+1"));
    assert!(outcomes.0.is_ok() || outcomes.1.is_ok(), "{outcomes:?}");
    cluster.audit("x", &bytes).await;
    assert_eq!(client_of(&cluster, 0).get_bytes("5+1", ..).await.unwrap(), b"5+1");
}

#[test]
fn etcd_may_demand_tls_and_a_client_certificate() {
    let folder = tempfile::tempdir().unwrap();
    write_certificates(folder.path());
    let path = |name: &str| folder.path().join(name).display().to_string();
    let (ca, cert, key) = (path("ca.pem"), path("cert.pem"), path("key.pem"));
    let flags = format!("--cert-file {cert} --key-file {key} --trusted-ca-file {ca} --client-cert-auth");
    let etcd = Etcd::start(1, &flags.split(' ').map(str::to_owned).collect::<Vec<_>>());
    let words = format!("coordinator --listen 127.0.0.1:0 --etcd https://{} --etcd-ca {ca}", etcd.addresses);
    restripe(&words).fails(1, "etcd");

    let command = restripe(&format!("{words} --etcd-cert {cert} --etcd-key {key} --json"));
    let mut coordinator = Process::new(command, &folder.path().join("log"));
    let address = coordinator.start()["address"].as_str().unwrap().to_owned();
    assert_eq!(restripe(&format!("status --coordinator {address}")).json()["objects"], 0);
}
