//! What operators expect: health, reflection, metrics, logs and completions.

use tonic_health::pb::{HealthCheckRequest, health_check_response::ServingStatus, health_client::HealthClient};
use tonic_reflection::pb::v1::{
    ServerReflectionRequest, server_reflection_client::ServerReflectionClient,
    server_reflection_request::MessageRequest,
};

use crate::support::*;

#[tokio::test]
async fn services_answer_grpc_health_and_reflection() {
    let cluster = Cluster::of(1).await;
    for (address, service) in
        [(&cluster.address, "restripe.v1.Coordinator"), (&cluster.nodes[0].address, "restripe.v1.Node")]
    {
        let link = cluster.dialer.link(address, &[]).unwrap();
        let health = HealthClient::new(link.clone()).check(HealthCheckRequest { service: service.to_owned() }).await;
        assert_eq!(health.unwrap().into_inner().status(), ServingStatus::Serving);
        let request = ServerReflectionRequest {
            host: String::new(),
            message_request: Some(MessageRequest::ListServices(String::new())),
        };
        let answers = ServerReflectionClient::new(link).server_reflection_info(futures::stream::iter([request])).await;
        assert!(format!("{:?}", answers.unwrap().into_inner().message().await.unwrap()).contains(service));
    }
}

#[tokio::test]
async fn metrics_count_what_moved_and_logs_are_json() {
    let mut cluster = Setup { nodes: 9, token: Some("secret"), ..Setup::default() }.start().await;
    cluster.coordinators[0].command.env("RESTRIPE_HTTP", "127.0.0.1:0").env("RESTRIPE_REPAIR_AFTER", "2s");
    let coordinator = cluster.coordinators[0].start()["http"].as_str().unwrap().to_owned();
    let node = cluster.add_node("--http 127.0.0.1:0").await["http"].as_str().unwrap().to_owned();
    let metrics = |address: &str| http_get(address, "/metrics", "Authorization: Bearer secret\r\n").1;
    for address in [&coordinator, &node] {
        eventually("it is healthy", async || restripe(&format!("health --http {address}")).finish().status.success())
            .await;
        assert_eq!((http_get(address, "/healthz", "").0, http_get(address, "/metrics", "").0), (200, 401));
    }
    cluster.put("x", 80_000, "4+1,8+2", 10_000).await;
    cluster.convert("x", to("8+2")).await;
    cluster.nodes[0].process.kill();
    eventually("the loss shows", async || metrics(&coordinator).contains("restripe_degraded_stripes 1")).await;
    for line in [
        r#"restripe_payload_bytes_total{purpose="convert",direction="received"} 60000"#,
        r#"restripe_payload_bytes_total{purpose="convert",direction="sent"} 20000"#,
        r#"restripe_rpc_duration_seconds_count{method="Commit"} 1"#,
    ] {
        assert!(metrics(&coordinator).contains(line), "no {line}");
    }
    let has_one_shard = async || metrics(&node).contains(r#"restripe_space_bytes{state="stored"} 10000"#);
    eventually("the old parities are gone", has_one_shard).await;
    let log = cluster.coordinators[0].log();
    assert!(
        log.contains("conversion_id")
            && log.lines().all(|line| serde_json::from_str::<serde_json::Value>(line).is_ok())
    );
}

#[tokio::test]
async fn a_gateway_is_healthy_only_while_a_coordinator_takes_its_calls() {
    let mut cluster = Setup { token: Some("secret"), ..Setup::default() }.start().await;
    let [(_right, right), (refused, wrong)] = ["secret", "mistyped"].map(|token| {
        let mut gateway = cluster.service(token, "gateway --listen 127.0.0.1:0 --http 127.0.0.1:0");
        let secrets = [("TOKEN", token), ("S3_ACCESS_KEY", "access"), ("S3_SECRET_KEY", "a secret key")];
        gateway.command.envs(secrets.map(|(name, value)| (format!("RESTRIPE_{name}"), value)));
        let http = gateway.start()["http"].as_str().unwrap().to_owned();
        (gateway, http)
    });
    let health = |address: &str| http_get(address, "/healthz", "");
    eventually("it is healthy", async || health(&right).0 == 200).await;
    eventually("it logs the cause", async || refused.log().contains("the token is missing or wrong")).await;
    assert_eq!(health(&wrong).0, 503);
    cluster.coordinators[0].kill();
    eventually("it misses the coordinator", async || health(&right).0 == 503).await;
    cluster.coordinators[0].start();
    eventually("it is healthy again", async || health(&right).0 == 200).await;
}

#[test]
fn every_service_flag_has_an_environment_variable() {
    for service in ["cluster", "coordinator", "node", "gateway"] {
        let help = restripe(&format!("{service} --help")).text();
        let flags: Vec<&str> =
            help.lines().filter_map(|line| line.strip_prefix("      --")?.split(' ').next()).collect();
        assert!(flags.len() > 8, "{help}");
        for flag in flags {
            assert!(
                ["=", "]"]
                    .iter()
                    .any(|end| help.contains(&format!("RESTRIPE_{}{end}", flag.to_uppercase().replace('-', "_")))),
                "{service} --{flag}"
            );
        }
    }
}

#[test]
fn shells_get_completions() {
    for shell in ["bash", "zsh", "fish"] {
        assert!(restripe(&format!("completions {shell}")).text().contains("limit-rate"));
    }
}

#[tokio::test]
async fn a_stock_grpc_client_reads_a_shard() {
    let cluster = Cluster::of(2).await;
    let bytes = cluster.put("x", 100_000, "1+1,1+1", MIB).await;
    let ((peers, _), shard) =
        (crate::staleness::peers(&cluster).await, audit::groups(&cluster.rpc, "x").await[0].data[0]);
    let request = restripe_proto::v1::ReadRequest {
        shard: Some(shard.message()),
        subsymbols: vec![0],
        start: 0,
        end: 100_000,
        slice_bytes: 32 << 10,
    };
    let (mut slices, mut read) =
        (peers.node(shard.node).unwrap().read(request).await.unwrap().into_inner(), Vec::new());
    while let Some(slice) = slices.message().await.unwrap() {
        read.extend_from_slice(&slice.pieces[0]);
    }
    assert!(read == bytes);
}
