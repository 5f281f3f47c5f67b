//! Upkeep should cost what has changed, and not what is stored.

use std::{fs, ops::Range, thread::sleep, time::Duration};

use anyhow::{Context, Result, ensure};
use futures::{StreamExt, TryStreamExt, stream};
use restripe_client::{Error, PutOptions};
use restripe_codes::Plan;
use restripe_model::{AccessKey, Bucket, Expiration, ObjectSpec, Rule, RuleSet, Secret};

use crate::{
    catalog::{fill, wait_for},
    cluster::Cluster,
    report::{Target, medians, seconds, times},
};

/// Seconds to do `work` for each of `indices`, so many at once.
fn time_each<T>(
    cluster: &Cluster,
    indices: Range<usize>,
    at_once: usize,
    work: impl AsyncFn(usize) -> Result<T, Error>,
) -> Result<f64> {
    let all = stream::iter(indices).map(|index| work(index)).buffer_unordered(at_once);
    seconds(|| Ok(cluster.runtime.block_on(all.map_ok(drop).try_collect::<()>())?))
}

/// Seconds from the death of a node that holds one shard until that shard has been rebuilt, unasked.
fn repair_beside(groups: usize) -> Result<f64> {
    let mut cluster = Cluster::start(15)?;
    fill(&mut cluster, groups, "--dir large --repair-after 1s")?;
    let add_node = |cluster: &Cluster, count: usize| {
        let node = cluster.serve(1, &format!("node --dir added-{count}"))?;
        let is_up = |node: &&serde_json::Value| node["up"] == true;
        let count_up =
            |status: &serde_json::Value| status["nodes"].as_array().into_iter().flatten().filter(is_up).count();
        wait_for(cluster, "a node", |status| count_up(status) == count).map(|()| node)
    };
    let doomed = add_node(&cluster, 16)?;
    cluster.run("put file wide --code 13+3 --plan 13+3")?;
    let _spare = add_node(&cluster, 17)?;
    let address = doomed.address.clone();
    seconds(|| {
        drop(doomed);
        for _ in 0..6000 {
            if !cluster.run("stat wide")?.to_string().contains(&address) {
                return Ok(());
            }
            sleep(Duration::from_millis(50));
        }
        anyhow::bail!("nothing was repaired")
    })
}

/// The processor time that the coordinator takes in a minute with nothing to do.
fn idle_seconds(cluster: &Cluster) -> Result<f64> {
    let used = || {
        let stat = fs::read_to_string(format!("/proc/{}/stat", cluster.services[0].child.id()))?;
        let fields = stat.rsplit(") ").next().context("no fields")?.split(' ');
        // User and system time, in hundredths of a second.
        anyhow::Ok(fields.skip(11).take(2).map(str::parse::<f64>).sum::<Result<f64, _>>()? / 100.0)
    };
    sleep(Duration::from_secs(10));
    let before = used()?;
    sleep(Duration::from_secs(60));
    Ok(used()? - before)
}

fn rules() -> Result<()> {
    let cluster = Cluster::start(3)?;
    let (session, without) = (cluster.session()?, idle_seconds(&cluster)?);
    time_each(&cluster, 0..200, 1, async |index| {
        let (bucket, expiration) = (format!("bucket-{index}"), Some(Expiration::AfterSeconds(86_400)));
        let rule =
            |own| Rule { name: format!("{own}"), prefix: format!("{bucket}/{own}/"), expiration, ..Rule::default() };
        session.create_bucket(&Bucket::named(&bucket)).await?;
        session.set_rules(&RuleSet { rules: (0..1000).map(rule).collect(), bucket, ..RuleSet::default() }).await
    })?;
    times("processor time when idle, 200,000 rules", idle_seconds(&cluster)?, "none", without, Target::AtMost(2.0));
    Ok(())
}

fn names() -> Result<()> {
    let cluster = Cluster::start(3)?;
    let session = cluster.session()?;
    let create = async |index: usize| {
        let (name, secret) = (format!("name-{index}"), Secret::Plain("s".repeat(40)));
        let (id, rights) = (AccessKey::new_id(&name, 0), Default::default());
        session.create_bucket(&Bucket::named(&name)).await?;
        session.create_access_key(&AccessKey { name, id, secret, rights, created_ms: 0, expires_ms: None }).await
    };
    let first = time_each(&cluster, 0..500, 1, create)?;
    time_each(&cluster, 500..9500, 32, create)?;
    let last = time_each(&cluster, 9500..10_000, 1, create)?;
    times("create the last 500 of 10,000 buckets and keys", last, "the first 500", first, Target::AtMost(1.5));
    Ok(())
}

fn abandoned_uploads() -> Result<()> {
    let cluster = Cluster::start(3)?;
    let (session, plan) = (cluster.session()?, Plan::pairs("2+1".parse()?));
    cluster.runtime.block_on(session.create_bucket(&Bucket::named("bench")))?;
    let spec = |index| ObjectSpec::new(&format!("bench/{index}"), plan.clone());
    let begin = time_each(&cluster, 0..10_000, 32, async |index| {
        session.begin_upload(&spec(index), &Default::default()).await
    })?;
    let delete = time_each(&cluster, 0..1, 1, async |_| session.delete_bucket("bench").await)?;
    ensure!(cluster.runtime.block_on(session.uploads("", ("", None), 0))?.is_empty(), "uploads are left");
    times(
        "delete a bucket with 10,000 abandoned uploads",
        delete,
        "begin them, 32 at once",
        begin,
        Target::AtMost(3.0),
    );
    Ok(())
}

fn writers_to_one_key() -> Result<()> {
    let (cluster, options) = (Cluster::start(3)?, PutOptions::new("2+1".parse()?).shard_size(2048));
    let client = cluster.client()?;
    let put = async |_| client.put_bytes("one", vec![1; 4096], &options).await;
    let [few, many] =
        medians(3, || Ok([time_each(&cluster, 0..600, 2, put)?, time_each(&cluster, 0..600, 200, put)?]))?;
    times("600 puts to one key, from 200 writers", many, "from 2", few, Target::AtMost(1.5));
    Ok(())
}

pub fn run() -> Result<()> {
    let (few, many) = (repair_beside(1000)?, repair_beside(100_000)?);
    times("repair one shard unasked, beside 100,000 groups", many, "beside 1,000", few, Target::AtMost(1.5));
    rules().and_then(|()| names()).and_then(|()| abandoned_uploads()).and_then(|()| writers_to_one_key())
}
