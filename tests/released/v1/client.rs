//! Every documented item of restripe-client, with the type that it was released with.
#![allow(clippy::type_complexity, reason = "the types are the point")]

use std::{collections::BTreeMap, fmt::Debug, ops::Range};

use futures::TryStreamExt;
use restripe_client::*;

use crate::support::Cluster;

fn is_data<T: Clone + Debug + Eq + Send + Sync + serde::Serialize>() {}

const _: fn() = || {
    let _ = (is_data::<Job>, is_data::<Layout>, is_data::<Status>, is_data::<Route>, is_data::<JobState>);
    let _ = (
        [Route::Coordinator, Route::Direct],
        [JobState::Running, JobState::Done, JobState::Failed, JobState::Cancelled],
    );
    let _: fn(Role) -> bool = |role| match role {
        Role::Data => true,
        Role::Parity => false,
    };
    use ErrorKind::*;
    let _ = [Invalid, NotFound, Conflict, Unreachable, Slow, Refused, Damaged, Full, Denied, Other];
    let _: fn(Error) -> (ErrorKind, Box<dyn std::error::Error + Send + Sync>) =
        |error| (error.kind(), error.clone().into());
    let _: (fn(Builder, &str) -> Builder, fn(Builder, &[u8]) -> Builder) = (Builder::token, Builder::tls_authority);

    let _: fn(Object) -> ([String; 2], [u64; 2], Option<String>, Vec<String>) =
        |it| ([it.key, it.code], [it.size_bytes, it.modified_ms], it.converting_to, it.plan);
    let _: fn(Layout) -> (Object, u64, Vec<StripeInfo>) = |it| (it.object, it.stored_bytes, it.stripes);
    let _: fn(StripeInfo) -> (String, usize, Vec<ShardInfo>) = |it| (it.code, it.alpha, it.shards);
    let _: fn(ShardInfo) -> ([String; 2], Role, u64) = |it| ([it.id, it.address], it.role, it.size_bytes);
    let _: fn(&Status) -> [u64; 5] =
        |it| [it.objects, it.stripes, it.degraded_stripes, it.lost_stripes, it.misplaced_stripes];
    let _: fn(Status) -> (Vec<NodeStatus>, Vec<String>, Vec<CodeUsage>) = |it| (it.nodes, it.lost_keys, it.codes);
    let _: fn(NodeStatus) -> ([String; 3], [bool; 2], [u64; 2]) =
        |it| ([it.id, it.address, it.zone], [it.up, it.draining], [it.stored_bytes, it.free_bytes]);
    let _: fn(CodeUsage) -> (String, [u64; 3]) = |it| (it.code, [it.objects, it.size_bytes, it.stored_bytes]);

    let _: fn(Job) -> ([String; 2], &'static str, JobState, Option<String>, Vec<String>) =
        |it| ([it.id, it.subject], it.kind, it.state, it.error, it.failures);
    let _: fn(Job) -> (bool, u32, [u64; 3], Option<u64>) =
        |it| (it.automatic, it.resumes, [it.started_ms, it.done_bytes, it.total_bytes], it.finished_ms);
    let _: fn(Job) -> (Option<Conversion>, Upkeep, Traffic) = |it| (it.conversion, it.upkeep, it.traffic);
    let _: fn(Traffic) -> ([u64; 4], Vec<NodeTraffic>) =
        |it| ([it.read_bytes, it.written_bytes, it.relocated_bytes, it.wire_bytes], it.nodes);
    let _: fn(NodeTraffic) -> (String, [u64; 2]) = |it| (it.address, [it.read_bytes, it.written_bytes]);
    let _: fn(Conversion) -> ([String; 2], Route, &'static str, bool, Option<u64>, Option<String>) =
        |it| ([it.from, it.to], it.route, it.method, it.dry_run, it.bound_bytes, it.better_plan);
    let _: fn(Conversion) -> ([u64; 5], BTreeMap<String, u64>) =
        |it| ([it.objects, it.unchanged_objects, it.reencode_bytes, it.planned_bytes, it.extra_bytes], it.readings);
    let _: fn(Conversion) -> ([u64; 4], i64) = |it| {
        (
            [it.better_plan_saves_bytes, it.stored_before_bytes, it.stored_after_bytes, it.peak_extra_bytes],
            it.gained_bytes,
        )
    };
    let _: fn(Upkeep) -> [u64; 5] =
        |it| [it.checked_shards, it.damaged_shards, it.unreachable_shards, it.rebuilt_shards, it.moved_shards];
    let _: fn(Upkeep) -> [u64; 5] =
        |it| [it.lost_stripes, it.deleted_shards, it.deleted_bytes, it.waiting_shards, it.unknown_shards];
};

async fn use_everything(client: Client, folder: std::path::PathBuf) -> Result<(), Error> {
    let (from, to): (Scheme, Scheme) = ("2+1".parse().unwrap(), "4+1".parse().unwrap());
    let options = PutOptions::new(from).plan(&[to]).shard_size(1000).on_progress(|_: u64| {});
    let (bytes, file) = (vec![7; 4000], folder.join("file"));
    let stored: Object = client.put_bytes("a/bytes", bytes.clone(), &options).await?;
    assert_eq!(client.get_file("a/bytes", .., &file, |_: u64, _: u64| {}).await?, 4000_u64);
    let _: [Object; 2] = [
        client.put_file("a/file", &file, &options).await?,
        client.put_stream("a/stream", &bytes[..], &options.clone()).await?,
    ];
    assert_eq!((client.head("a/bytes").await?, client.stat("a/file").await?.stored_bytes), (stored, 6000));
    assert_eq!(client.list("a/").try_collect::<Vec<Object>>().await?.len(), 3);

    let finish = async |job: Job| client.wait(&job.id, |_: &Job| {}).await?.check();
    let convert = ConvertOptions::new(to).route(Route::Coordinator).method(Method::Optimal);
    let convert = convert.verify(true).dry_run(false).limit_rate(Some(1_u64 << 30));
    assert_eq!(finish(client.convert("a/bytes", &convert).await?).await?.traffic.read_bytes, 2000);
    assert_eq!(finish(client.convert_prefix("a/", &convert).await?).await?.conversion.unwrap().objects, 2);
    let mut download: Download = client.get("a/stream", 10..20).await?;
    let _: (&Object, Range<u64>) = (download.object(), download.range());
    assert_eq!(download.next().await?, Some(bytes::Bytes::from(vec![7; 10])));
    assert_eq!(client.get_bytes("a/file", ..).await?, bytes);

    let node = client.status().await?.nodes.remove(0).address;
    finish(client.drain(&node, None).await?).await?;
    client.undrain(&node).await?;
    for job in
        [client.repair(None).await?, client.scrub(Some(1 << 30)).await?, client.gc().await?, client.gc_unknown().await?]
    {
        client.cancel(&finish(job).await?.id).await?;
    }
    assert_eq!(client.jobs().await?.len(), 7);
    assert!(client.backup_catalog(&file).await? > 0_u64);
    assert_eq!(client.restore_catalog(&file).await.map_err(|error| error.kind()), Err::<u64, _>(ErrorKind::Refused));
    assert_eq!(client.delete("a/file").await?.key, "a/file");
    assert_eq!(client.head("a/file").await.unwrap_err().kind(), ErrorKind::NotFound);
    Ok(())
}

#[tokio::test]
async fn a_program_stores_converts_and_maintains() {
    let cluster = Cluster::of(6).await;
    let client = Client::builder(&cluster.address).build().unwrap();
    // Spawning also shows that every future is still Send.
    tokio::spawn(use_everything(client.clone(), cluster.path(""))).await.unwrap().unwrap();
}
