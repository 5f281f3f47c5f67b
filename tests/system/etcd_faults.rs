//! An etcd whose members hang, refuse, or run out of room.

use std::{convert::Infallible, process::Command, sync::Arc, time::Duration};

use restripe_client::ErrorKind;
use restripe_common::{Platform, SystemPlatform};
use restripe_proto::v1;
use restripe_transfer::call;
use rustix::process::Signal;
use tonic::{Status, body::Body, codegen::http};

use crate::support::*;

async fn cluster_on(etcd: &str, coordinator_flags: &'static str) -> Cluster {
    Setup { nodes: 3, engine: Some(Engine::Etcd(etcd.to_owned())), coordinator_flags, ..Setup::default() }.start().await
}

fn etcdctl(etcd: &Etcd, words: &str) -> String {
    Command::new("etcdctl").env("ETCDCTL_API", "3").args(["--endpoints", &etcd.addresses]).args(words.split(' ')).text()
}

#[tokio::test]
async fn a_member_that_is_paused_under_puts_brings_no_intent_back() {
    let etcd = Etcd::start(3, &[]);
    let cluster = cluster_on(&etcd.addresses, "").await;
    let mut objects = Vec::new();
    // One of these is the member in use, and the coordinator then moves on to the next.
    for (round, member) in etcd.members.iter().enumerate() {
        let keys: Vec<String> = (0..12).map(|index| format!("{round}-{index}")).collect();
        let put_all = || futures::future::join_all(keys.iter().map(|key| cluster.put(key, 1000, "2+1", 1000)));
        put_all().await;
        member.signal(Signal::STOP);
        let contents = put_all().await;
        member.signal(Signal::CONT);
        objects.extend(keys.iter().cloned().zip(contents));
    }
    tokio::time::sleep(restripe_model::limits::LEASE_LIFETIME + Duration::from_secs(5)).await;
    cluster.run("gc").text();
    for (key, bytes) in &objects {
        cluster.audit(key, bytes).await;
    }
    assert!(!cluster.coordinators[0].log().contains("It is spared"), "only the second line of defence held");
}

/// Answers every call as a learner of etcd 3.6 does.
#[derive(Clone)]
struct Learner;

impl tonic::server::NamedService for Learner {
    const NAME: &'static str = "etcdserverpb.KV";
}

impl tonic::codegen::Service<http::Request<Body>> for Learner {
    type Response = http::Response<Body>;
    type Error = Infallible;
    type Future = std::future::Ready<Result<Self::Response, Infallible>>;

    fn poll_ready(&mut self, _: &mut std::task::Context<'_>) -> std::task::Poll<Result<(), Infallible>> {
        Ok(()).into()
    }

    fn call(&mut self, _: http::Request<Body>) -> Self::Future {
        std::future::ready(Ok(Status::failed_precondition("etcdserver: rpc not supported for learner").into_http()))
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_member_that_refuses_is_passed_over() {
    let (etcd, listener) = (Etcd::start(1, &[]), SystemPlatform.listen("127.0.0.1:0").await.unwrap());
    let learner =
        restripe_transfer::rpc::serve(Learner, listener, &Default::default(), Arc::default(), Default::default())
            .await
            .unwrap();
    let cluster = cluster_on(&format!("{},{}", learner.address(), etcd.addresses), "").await;
    let bytes = cluster.put("x", 1000, "2+1", 1000).await;
    cluster.audit_alone("x", &bytes).await;
    restripe(&format!("coordinator --listen 127.0.0.1:0 --etcd {}", learner.address())).fails(1, "learner");
}

#[tokio::test]
async fn the_quota_is_warned_of_reported_and_left_by_the_steps_that_are_given() {
    let etcd = Etcd::start(1, &["--quota-backend-bytes=4000000".to_owned()]);
    let mut cluster = cluster_on(&etcd.addresses, "").await;
    cluster.coordinators[0].command.env("RESTRIPE_HTTP", "127.0.0.1:0");
    let http = cluster.coordinators[0].start()["http"].as_str().unwrap().to_owned();
    let bytes = cluster.put("x", 1000, "2+1", 1000).await;
    let mut object = cluster.client.find("x").await.unwrap();

    let (mut has_warned, mut refusal) = (false, None);
    for round in 0..2000 {
        object.attributes.insert("filler".to_owned(), format!("{round:8000}"));
        refusal = restripe_transfer::call!(cluster.client, set_attributes, object.message()).await.err();
        if refusal.is_some() {
            break;
        }
        if round % 10 == 0 {
            // etcd's size moves only with its own commits, ten times a second.
            tokio::time::sleep(Duration::from_millis(100)).await;
            has_warned |= cluster.run("status").text().contains("% of its quota");
        }
    }
    assert_eq!((has_warned, refusal.map(|error| error.kind())), (true, Some(ErrorKind::Full)));
    cluster.run("rm x").fails(1, "alarm disarm");
    assert!(cluster.run("status").text().contains("alarm disarm"));
    assert_eq!(http_get(&http, "/healthz", "").0, 503);
    cluster.coordinators[0].start();
    cluster.assert_reads("x", &bytes).await;

    let status: serde_json::Value = serde_json::from_str(&etcdctl(&etcd, "endpoint status -w json")).unwrap();
    etcdctl(&etcd, &format!("compact --physical {}", status[0]["Status"]["header"]["revision"]));
    etcdctl(&etcd, "defrag --cluster");
    etcdctl(&etcd, "alarm disarm");
    cluster.put("y", 1000, "2+1", 1000).await;
    assert!(call!(cluster.client, get_status, v1::Empty {}).await.unwrap().warnings.is_empty());
}

#[tokio::test]
async fn a_damaged_record_is_mended_and_what_the_snapshot_lacks_stays() {
    let etcd = Etcd::start(1, &[]);
    let mut cluster = cluster_on(&etcd.addresses, "").await;
    let early = cluster.put("early", 4000, "2+1", 1000).await;
    // A new coordinator takes a snapshot at once.
    cluster.coordinators[0].start();
    eventually("there is a snapshot", async || cluster.client.status().await.unwrap().catalog_copies.len() == 2).await;
    let later = cluster.put("later", 4000, "2+1", 1000).await;

    etcdctl(&etcd, "put catalog/object/early nonsense");
    assert!(cluster.run("status").text().contains("restripe catalog recover"));
    assert_eq!(cluster.run("catalog recover").json()["mended_records"], 1);
    cluster.audit("early", &early).await;
    cluster.audit("later", &later).await;

    // It may have had other tags since the snapshot.
    cluster.run("lifecycle set tidy --prefix e --expire-after 30d").text();
    etcdctl(&etcd, "put catalog/object/early nonsense");
    cluster.run("catalog recover").fails(1, "--force");
    cluster.run("catalog recover --force").text();

    // The snapshot has an earlier version of this one, which would be wrong.
    cluster.put("early", 4000, "2+1", 1000).await;
    etcdctl(&etcd, "put catalog/object/early nonsense");
    cluster.run("catalog recover --force").fails(1, "object/early");
    cluster.audit("later", &later).await;
}
