//! What encryption costs a transfer, and what old versions cost a listing.

use anyhow::{Result, ensure};
use futures::{StreamExt, TryStreamExt, future::try_join, stream};
use restripe_client::Client;
use restripe_codes::Plan;
use restripe_model::{Bucket, ObjectSpec, Precondition, Versioning, Which};

use crate::{
    cluster::{Cluster, SECRET, finish, s3},
    limits::{self, settle_disk},
    report::{GIB, Target, medians, row, seconds, speeds},
};

const ROUNDS: usize = 7;

pub fn encryption() -> Result<()> {
    let (mut cluster, key) = (Cluster::start(16)?, "5a".repeat(32));
    std::fs::write(cluster.key_file.insert(cluster.folder.path().join("keys")), &key)?;
    limits::write_file(&cluster.path("file"), GIB)?;
    let gateway = cluster.gateway("--code 6+3 --plan 12+3")?;
    let client = Client::builder(&cluster.services[0].address).token(SECRET).encryption_keys(&key).build()?;
    let mut rounds = 0;
    let measure = |encrypts: bool| {
        let flag = if encrypts { " --encrypt" } else { "" };
        let put = cluster.time(&format!("put file bench/x --code 6+3 --plan 12+3{flag}"))?;
        let get = cluster.time_get(&client, "bench/x")?;
        cluster.run("rm bench/x").and_then(|_| cluster.run("gc")).and_then(|_| settle_disk())?;
        let header = encrypts.then_some(["--header", "x-amz-server-side-encryption: AES256"]).into_iter().flatten();
        let s3_put = seconds(|| finish(s3(&gateway, "x").args(header).arg("--upload-file").arg(cluster.path("file"))))?;
        let s3_get = seconds(|| finish(&mut s3(&gateway, "x")))?;
        cluster.run("rm bench/x").and_then(|_| cluster.run("gc")).map(|_| [put, get, s3_put, s3_get])
    };
    let times: [f64; 8] = medians(ROUNDS, || {
        // Each goes first in every other round.
        rounds += 1;
        let mut pair = [measure(rounds % 2 == 0)?, measure(rounds % 2 == 1)?];
        pair.rotate_left(rounds % 2);
        Ok(pair.as_flattened().try_into()?)
    })?;
    for (index, work) in ["put", "get", "S3 put", "S3 get"].into_iter().enumerate() {
        let (work, encrypted, plain) = (format!("{work} 1 GiB, encrypted"), times[index], times[4 + index]);
        speeds(&work, GIB, encrypted, "as it is", plain, Target::AtLeast(0.85));
    }
    Ok(())
}

/// Three buckets have the same 1,000 current keys. One has nothing else, and the others have a history among them.
pub fn versions() -> Result<()> {
    const KEYS: usize = 1000;
    let cluster = Cluster::start(6)?;
    let (client, plan) = (&cluster.session()?, Plan::pairs("4+2".parse()?));
    // As the gateway does it, since writes to one key take turns and this is the quickest.
    let put = async |key: String| {
        let staged = client.stage_object(ObjectSpec::new(&key, plan.clone()), &[1; 100][..], 100, Default::default());
        staged.await?.commit(Default::default()).await.map(drop)
    };
    let mark =
        async |key: String| client.remove(&key, Which::Current, Precondition::Anything, false, false).await.map(drop);
    let fill = async {
        for name in ["bare", "versions", "markers"] {
            client.create_bucket(&Bucket { versioning: Versioning::Enabled, ..Bucket::named(name) }).await?;
            stream::iter(0..KEYS).map(|at| put(format!("{name}/{at:03}"))).buffered(256).try_collect::<()>().await?;
        }
        let versions = stream::iter(0..100_000).map(|_| put("versions/500".to_owned())).buffered(4);
        let markers = stream::iter(0..1_000_000).map(|at| mark(format!("markers/{:03}-{at}", at % KEYS)));
        try_join(versions.try_collect::<()>(), markers.buffered(64).try_collect::<()>()).await
    };
    cluster.runtime.block_on(fill)?;
    cluster.run("gc").and_then(|_| settle_disk())?;
    let list = |prefix: &str| {
        seconds(|| {
            let count = cluster.runtime.block_on(client.list(prefix).try_collect::<Vec<_>>())?.len();
            ensure!(count == KEYS, "{prefix} lists {count} keys");
            Ok(())
        })
    };
    let [bare, versions, markers] = medians(51, || Ok([list("bare/")?, list("versions/")?, list("markers/")?]))?;
    for (history, time) in [("100,000 versions of one", versions), ("a million markers", markers)] {
        let (ours, beside) = (format!("{:.2} ms", 1000.0 * time), format!("no history: {:.2} ms", 1000.0 * bare));
        row(&format!("list 1,000 keys among {history}"), &ours, &beside, time / bare, Target::AtMost(1.2));
    }
    Ok(())
}
