//! The token, TLS, and the limits on what a caller may ask.

use std::fs;

use restripe_common::{Error, ErrorKind, SystemPlatform};
use restripe_model::{NodeId, Shard, ShardId, limits};
use restripe_proto::v1;
use restripe_transfer::{
    BoundRecipe, Read, Shards,
    rpc::{Dialer, Security},
};
use tonic::{Code, Request, client::Grpc};

use crate::{staleness::peers, support::*};

const TOKEN: &str = "a-secret-token";

/// Every method of a service, from its .proto file.
fn methods(service: &str, source: &str) -> Vec<String> {
    let names = source.lines().filter_map(|line| line.trim().strip_prefix("rpc ")?.split('(').next());
    names.map(|name| format!("/restripe.v1.{service}/{name}")).collect()
}

#[tokio::test]
async fn the_token_guards_every_rpc_and_is_never_logged() {
    let mut cluster = Setup { nodes: 2, token: Some(TOKEN), ..Setup::default() }.start().await;
    for process in [&mut cluster.coordinators[0], &mut cluster.nodes[0].process] {
        process.command.env("RUST_LOG", "trace");
        process.start();
    }
    cluster.settle().await;
    cluster.put("x", 100, "1+1", 1000).await;

    let coordinator = methods("Coordinator", include_str!("../../proto/proto/restripe/v1/coordinator.proto"));
    let node = methods("Node", include_str!("../../proto/proto/restripe/v1/node.proto"));
    assert!(coordinator.len() > 20 && node.len() > 6);
    let shared = ["/grpc.health.v1.Health/Check", "/grpc.reflection.v1.ServerReflection/ServerReflectionInfo"]
        .map(str::to_owned);
    let wrong = |token: &str| Security::default().with_token(token).unwrap();
    for security in [Security::default(), wrong("a-secret-toke"), wrong("a-secret-tokeN"), wrong("a-secret-token2")] {
        let dialer = Dialer::system(security);
        for (address, paths) in [(&cluster.address, &coordinator), (&cluster.nodes[0].address, &node)] {
            for path in paths.iter().chain(&shared) {
                let mut client = Grpc::new(dialer.link(address, &[]).unwrap());
                client.ready().await.unwrap();
                let answer = client
                    .unary(Request::new(()), path.parse().unwrap(), tonic_prost::ProstCodec::<(), ()>::default())
                    .await;
                assert_eq!(answer.unwrap_err().code(), Code::Unauthenticated, "{path}");
            }
        }
    }

    cluster.run("ls").env_remove("RESTRIPE_TOKEN").fails(1, "the token is missing or wrong");
    fs::write(cluster.path("token"), format!("\u{feff}{TOKEN}\r\n")).unwrap();
    let listing = cluster
        .run("ls")
        .env_remove("RESTRIPE_TOKEN")
        .env("RESTRIPE_TOKEN_FILE", "token")
        .env("RUST_LOG", "trace")
        .finish();
    assert!(listing.status.success());
    for log in
        [cluster.coordinators[0].log(), cluster.nodes[0].process.log(), String::from_utf8(listing.stderr).unwrap()]
    {
        assert!(log.len() > 1000 && !log.contains("a-secret"));
    }
}

#[test]
fn a_service_with_no_token_listens_on_loopback_only() {
    let folder = tempfile::tempdir().unwrap();
    for words in [
        "coordinator --listen 0.0.0.0:0",
        "cluster --listen 0.0.0.0:0",
        "coordinator --listen 127.0.0.1:0 --http 0.0.0.0:0",
        "node --listen 0.0.0.0:0 --advertise 127.0.0.1:1",
    ] {
        restripe(words).arg("--dir").arg(folder.path().join("data")).fails(2, "Set RESTRIPE_TOKEN, or pass --insecure");
    }
    assert!(!folder.path().join("data").exists());
    let mut command = restripe("coordinator --listen 0.0.0.0:0 --insecure --json --dir");
    command.arg(folder.path());
    assert!(
        Process::new(command, &folder.path().join("log")).start()["address"].as_str().unwrap().starts_with("0.0.0.0:")
    );
}

#[test]
fn tls_carries_everything_and_turns_strangers_away() {
    let folder = tempfile::tempdir().unwrap();
    write_certificates(folder.path());
    write_certificates(&folder.path().join("other"));
    let run = |words: &str| {
        let mut command = restripe(words);
        command.current_dir(&folder);
        command
    };
    let flags = "--tls-ca ca.pem --tls-cert cert.pem --tls-key key.pem";
    let mut cluster = Process::new(
        run(&format!("cluster --dir data --nodes 6 --listen 127.0.0.1:0 --json {flags}")),
        &folder.path().join("log"),
    );
    let at = format!("--coordinator {}", cluster.start()["address"].as_str().unwrap());
    run(&format!("put cert.pem x --code 2+1 --plan 4+2 --tls-ca ca.pem {at}")).text();
    run(&format!("convert x --to 4+2 --route direct --tls-ca ca.pem {at}")).text();
    assert_eq!(
        run(&format!("get x - --tls-ca ca.pem {at}")).text(),
        fs::read_to_string(folder.path().join("cert.pem")).unwrap()
    );
    run(&format!("ls {at}")).fails(1, "agree on TLS");
    run(&format!("ls --tls-ca other/ca.pem {at}")).fails(1, "certificate");
}

#[tokio::test]
async fn a_node_refuses_oversized_requests_and_strange_peers() {
    let cluster = Cluster::of(2).await;
    cluster.put("x", 100, "1+1,1+1", 1000).await;
    let ((peers, _), shard) = (peers(&cluster).await, audit::groups(&cluster.rpc, "x").await[0].data[0]);
    let mut node = peers.node(shard.node).unwrap();
    let refusal = |status: tonic::Status| Error::from(status).to_string();

    let many = v1::CheckRequest { shards: vec![shard.message(); limits::MAX_LISTED_SHARDS + 1], depth: 0 };
    assert!(refusal(node.check(many).await.unwrap_err()).contains("the limit is 2048"));
    let file = |id: Vec<u8>| v1::ShardFiles { files: vec![v1::ShardFile { id, size_bytes: 1 }], epoch: None };
    assert!(refusal(node.delete(file(vec![0; 5 * MIB])).await.unwrap_err()).contains("too large"));
    assert!(refusal(node.delete(file(b"../node.json".to_vec())).await.unwrap_err()).contains("an id has 16 bytes"));
    for (alpha, subsymbol_bytes) in [(65, 1), (2, 1 << 30), (1, u64::MAX)] {
        let huge = Read::whole(Shard { alpha, subsymbol_bytes, ..shard });
        assert_eq!(peers.read(&huge, 0..1, 16 * KIB).await.err().unwrap().kind(), ErrorKind::Invalid);
    }
    for slice_bytes in [0, 1 << 31] {
        assert_eq!(
            peers.read(&Read::whole(shard), 0..100, slice_bytes).await.err().unwrap().kind(),
            ErrorKind::Invalid
        );
    }

    let copy = Shard { id: ShardId::random(&SystemPlatform), ..shard };
    let mut dense = BoundRecipe::copy(shard, copy).message();
    dense.rows[0] = v1::run_request::Row { inputs: vec![0; 500_001], coefficients: vec![1; 500_001] };
    assert!(refusal(node.run(dense).await.unwrap_err()).contains("entries in a matrix"));
    let stranger = BoundRecipe::copy(Shard { node: NodeId::random(&SystemPlatform), ..shard }, copy);
    assert!(refusal(node.run(stranger.message()).await.unwrap_err()).contains("is not in this cluster"));
    assert_eq!(cluster.files().len(), 2);
}

#[tokio::test]
async fn a_node_refuses_streams_past_its_limit_and_recovers() {
    let cluster = Cluster::of(1).await;
    let (peers, nodes) = peers(&cluster).await;
    let write = || {
        let mut node = peers.node(nodes[0]).unwrap();
        tokio::spawn(async move { node.write(futures::stream::pending()).await })
    };
    let silent: Vec<_> = (0..=limits::MAX_NODE_STREAMS).map(|_| write()).collect();
    let (refused, _, rest) = futures::future::select_all(silent).await;
    assert!(refused.unwrap().unwrap_err().message().contains("its limit of 2048 streams"));
    rest.iter().for_each(|write| write.abort());
    drop(peers);
    cluster.settle().await;
}

#[test]
fn a_cluster_with_a_certificate_that_cannot_work_says_why_and_exits() {
    use rcgen::{BasicConstraints, CertificateParams, IsCa, KeyPair};
    let folder = tempfile::tempdir().unwrap();
    // The first is what `openssl req -x509` makes.
    let cases = [
        (IsCa::Ca(BasicConstraints::Unconstrained), "127.0.0.1", "CA:FALSE"),
        (IsCa::NoCa, "elsewhere", "subjectAltName"),
    ];
    for (is_ca, name, advice) in cases {
        let (mut params, key) = (CertificateParams::new([name.to_owned()]).unwrap(), KeyPair::generate().unwrap());
        params.is_ca = is_ca;
        std::fs::write(folder.path().join("cert"), params.self_signed(&key).unwrap().pem()).unwrap();
        std::fs::write(folder.path().join("key"), key.serialize_pem()).unwrap();
        let words = "cluster --dir data --nodes 2 --listen 127.0.0.1:0 --tls-cert cert --tls-key key --tls-ca cert";
        restripe(words).env("RUST_LOG", "off").current_dir(&folder).fails(1, advice);
    }
}
