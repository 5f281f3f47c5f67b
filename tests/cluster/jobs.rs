//! Converting many objects as one job.

use restripe_client::{Job, JobState};

use crate::support::*;

async fn filled(count: usize) -> (Cluster, Vec<(String, Vec<u8>)>) {
    let (cluster, mut objects) = (Cluster::of(7).await, Vec::new());
    for key in (0..count).map(|index| format!("cold/{index:02}")) {
        let bytes = cluster.put(&key, 80_000, "2+2", 10_000).await;
        objects.push((key, bytes));
    }
    (cluster, objects)
}

async fn under_way(cluster: &Cluster) {
    eventually("the job has done something", async || cluster.client.jobs().await.unwrap()[0].done_bytes > 0).await;
}

#[tokio::test]
async fn a_dry_run_foretells_a_prefix_conversion() {
    let (cluster, objects) = filled(10).await;
    cluster.put("hot", 1000, "2+2", 1000).await;
    let files = cluster.files();
    let foretold = cluster.finish(cluster.client.convert_prefix("cold/", &to("4+2").dry_run(true))).await.unwrap();
    assert_eq!(cluster.files(), files);
    let done = cluster.finish(cluster.client.convert_prefix("cold/", &to("4+2"))).await.unwrap();
    let figures = |job: Job| {
        let conversion = job.conversion.unwrap();
        (job.traffic.nodes, conversion.objects, conversion.gained_bytes, conversion.peak_extra_bytes)
    };
    let done = figures(done);
    assert_eq!(figures(foretold), done);
    assert_eq!((done.1, done.2, done.3), (10, 400_000, 400_000));

    let codes = cluster.client.status().await.unwrap().codes;
    let usage: Vec<_> = codes.iter().map(|usage| (usage.code.as_str(), usage.objects, usage.size_bytes)).collect();
    assert_eq!(usage, [("2+2", 1, 1000), ("4+2", 10, 800_000)]);
    assert!(cluster.run("convert --prefix cold/ --to 4+2").text().contains("Nothing to do: 10 objects"));
    cluster.audit(&objects[9].0, &objects[9].1).await;
}

#[tokio::test]
async fn a_job_outlives_its_client_and_its_coordinator() {
    let (mut cluster, objects) = filled(8).await;
    let started = cluster.run("convert --prefix cold/ --to 4+2 --limit-rate 200K --detach").json();
    under_way(&cluster).await;
    cluster.coordinators[0].start();
    let job = cluster.client.wait(started["id"].as_str().unwrap(), |_| {}).await.unwrap().check().unwrap();
    assert_eq!((job.resumes, job.done_bytes, job.total_bytes), (1, 640_000, 640_000));
    for (key, bytes) in &objects {
        assert_eq!(cluster.client.head(key).await.unwrap().code, "4+2");
        cluster.audit(key, bytes).await;
    }
}

#[tokio::test]
async fn a_cancelled_job_leaves_a_half_converted_object_that_reads_and_converts() {
    let cluster = Cluster::of(7).await;
    let bytes = cluster.put("x", 200 * 4000, "2+2", 1000).await;
    let started = cluster.client.convert("x", &to("4+2").limit_rate(Some(20_000))).await.unwrap();
    under_way(&cluster).await;
    assert!(cluster.run("jobs").text().contains("convert x to 4+2"));
    assert_eq!(cluster.run(&format!("jobs cancel {}", &started.id[..8])).json()["state"], "cancelled");
    assert_eq!(cluster.client.jobs().await.unwrap()[0].state, JobState::Cancelled);
    assert_eq!(cluster.client.head("x").await.unwrap().converting_to.as_deref(), Some("4+2"));
    cluster.audit_alone("x", &bytes).await;

    assert_eq!(cluster.convert("x", to("5+2")).await.conversion.unwrap().from, "4+2,2+2");
    assert!(cluster.client.stat("x").await.unwrap().stripes.iter().all(|stripe| stripe.code == "5+2"));
    cluster.audit_alone("x", &bytes).await;
}
