//! A node that stops answering costs little. The clock is simulated, so these times are the same on any machine.

use std::time::Duration;

use futures::future::try_join_all;
use restripe_client::Route;
use tokio::time::Instant;

use crate::{
    cluster::{Cluster, NODES, node},
    machine::{Fault, PAUSE},
    user::User,
};

/// How long `work` takes, which has to succeed.
fn time(cluster: &mut Cluster, work: impl AsyncFnOnce(&User) + 'static) -> Duration {
    let timed = async move |user: User| {
        let began = Instant::now();
        work(&user).await;
        began.elapsed()
    };
    cluster.act(timed).unwrap()
}

/// The node stays silent to users who start later, too.
fn silence(cluster: &mut Cluster, name: &str) {
    cluster.inflict(name, Fault::Pause, PAUSE);
    cluster.world.silent.lock().insert(format!("{name}:1"));
}

#[test]
fn a_put_goes_around_a_node_that_has_just_fallen_silent() {
    for index in 0..NODES {
        let mut cluster = Cluster::new(1);
        let put = async |user: &User| user.put("x", 32_000, "2+1,4+2", 2000).await.unwrap();
        let healthy = time(&mut cluster, put);
        silence(&mut cluster, &node(index));
        let hindered = time(&mut cluster, put);
        assert!(hindered < healthy + Duration::from_secs(5), "{hindered:?}, and {healthy:?} with all up");
    }
}

#[test]
fn so_does_a_conversion_and_the_next_one_does_not_wait_at_all() {
    for route in [Route::Coordinator, Route::Direct] {
        let mut cluster = Cluster::new(1);
        let put = async |user: &User| user.put("x", 8000, "2+1,4+2", 2000).await.unwrap();
        let convert = async move |user: &User| _ = user.convert("x", "4+2", route).await.unwrap();
        time(&mut cluster, put);
        let healthy = time(&mut cluster, convert);

        time(&mut cluster, put);
        let layout = cluster.act(async |user| user.client.stat("x").await.unwrap()).unwrap();
        silence(&mut cluster, layout.stripes[0].shards[0].address.trim_end_matches(":1"));
        let hindered = time(&mut cluster, convert);
        assert!(hindered < healthy + Duration::from_secs(5), "{hindered:?}, and {healthy:?} with all up");

        time(&mut cluster, put);
        let known = time(&mut cluster, convert);
        assert!(known < healthy + Duration::from_millis(500), "{known:?}, and {healthy:?} with all up");
    }
}

#[test]
fn queued_work_does_not_wait_for_the_same_node_again() {
    // The coordinator has streams for only ten of the sixteen groups at once.
    let convert = |silent: Option<usize>| {
        let mut cluster = Cluster::new(1);
        for key in ["x", "y"] {
            time(&mut cluster, async move |user| user.put(key, 8 * 4000, "2+1,4+2", 1000).await.unwrap());
        }
        let user = cluster.spawn(async |user| {
            _ = try_join_all(["x", "y"].map(|key| user.convert(key, "4+2", Route::Coordinator))).await.unwrap()
        });
        while cluster.world.reached.lock().get("rework.after_intent") < Some(&16) {
            cluster.step();
        }
        silent.into_iter().for_each(|index| silence(&mut cluster, &node(index)));
        let began = cluster.sim.elapsed();
        while cluster.sim.is_host_running(user.as_str()) {
            cluster.step();
        }
        cluster.sim.elapsed() - began
    };
    // A second attempt follows the first, and also rebuilds what the node held.
    let limit = 2 * convert(None) + Duration::from_secs(5);
    let hindered = Vec::from_iter((0..NODES).map(Some).map(convert));
    assert!(hindered.iter().all(|&time| time < limit), "{hindered:?}, and the limit is {limit:?}");
}
