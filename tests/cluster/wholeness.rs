//! What is acknowledged is whole at that moment.

use restripe_client::{Error, Object};
use restripe_model::{ObjectSpec, Part, PartId, parse_plan};
use tokio::{
    io::{AsyncWriteExt, DuplexStream},
    task::JoinHandle,
};

use crate::support::*;

/// Starts overwriting `x` from a pipe. Returns once its first group is sealed, with the nodes that hold that.
async fn overwrite_slowly(cluster: &Cluster) -> (DuplexStream, JoinHandle<Result<Object, Error>>, Vec<usize>) {
    let ((mut input, output), client, before) = (tokio::io::duplex(10_000), cluster.client.clone(), cluster.files());
    let put = tokio::spawn(async move { client.put_stream("x", output, &written_at("2+1,2+1", 1000)).await });
    input.write_all(&[7; 2500]).await.unwrap();
    let is_sealed = async || cluster.run("scrub").json()["checked_shards"] == before.len() + 3;
    eventually("a group is sealed", is_sealed).await;
    let fresh: Vec<_> = cluster.files().into_iter().filter(|(id, _)| !before.contains_key(id)).collect();
    let holds_one = |&index: &usize| fresh.iter().any(|(_, path)| path.starts_with(&cluster.nodes[index].folder));
    (input, put, (0..cluster.nodes.len()).filter(holds_one).collect())
}

#[tokio::test]
async fn a_slow_put_that_has_lost_a_stripe_fails_and_spares_the_old_object() {
    let mut cluster = Cluster::of(6).await;
    let old = cluster.put("x", 2000, "2+1,2+1", 1000).await;
    let (input, put, holders) = overwrite_slowly(&cluster).await;
    holders[..2].iter().for_each(|&index| cluster.nodes[index].process.kill());
    drop(input);
    let error = put.await.unwrap().unwrap_err();
    assert!(error.to_string().contains("lost since they were written"), "{error}");
    cluster.revive_nodes().await;
    cluster.audit_alone("x", &old).await;
}

#[tokio::test]
async fn a_slow_put_that_has_lost_a_shard_is_rebuilt_before_it_is_acknowledged() {
    let mut cluster = Cluster::of(4).await;
    let (input, put, holders) = overwrite_slowly(&cluster).await;
    cluster.nodes[holders[0]].process.kill();
    drop(input);
    put.await.unwrap().unwrap();
    assert_eq!(cluster.client.status().await.unwrap().degraded_stripes, 0);
    cluster.audit("x", &[7; 2500]).await;
}

#[tokio::test]
async fn a_part_that_was_lost_while_it_waited_is_named_and_can_be_sent_again() {
    let cluster = Cluster::of(3).await;
    let old = cluster.put("x", 10, "2+1", 1000).await;
    let spec = ObjectSpec::new("x", parse_plan("2+1", &["2+1".into()], "", false).unwrap());
    let upload = cluster.client.begin_upload(&spec, &Default::default()).await.unwrap().name();
    let complete_after_losing = async |count: usize| {
        let (before, part) = (cluster.files(), Some(PartId { upload: upload.id, number: 1 }));
        let staged = cluster.client.stage_stream(spec.clone(), part, &[7; 500][..], 500, Default::default()).await;
        let object = staged.unwrap().commit(Default::default()).await.unwrap();
        let fresh = cluster.files().into_iter().filter(|(id, _)| !before.contains_key(id));
        fresh.take(count).for_each(|(_, path)| std::fs::remove_file(path).unwrap());
        cluster.client.assemble(&upload, &[Part { number: 1, object }], "", Default::default()).await
    };
    assert!(complete_after_losing(2).await.unwrap_err().to_string().starts_with("part 1: shards have been lost"));
    cluster.assert_reads("x", &old).await;
    complete_after_losing(1).await.unwrap();
    cluster.audit_alone("x", &[7; 500]).await;
}
