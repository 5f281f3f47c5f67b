//! Hosts and zones fail whole, and what the coordinator claims is survived really is.

use std::{collections::BTreeSet, time::Duration};

use rand::{Rng, SeedableRng, rngs::StdRng, seq::IndexedRandom};
use restripe_client::Route;
use restripe_codes::Code;
use restripe_coordinator::{Level, record};
use restripe_model::{Group, Shard};
use restripe_proto::v1;

use crate::{
    cluster::{Cluster, NODES, Setup, node},
    inspector::{entries, groups_of, records},
    machine::{Fault, Trap, Verdict, World},
    user::{User, ensure, eventually, small_keys},
    verification::Aftermath,
};

const OUTAGE: Duration = Duration::from_secs(20);

/// The disks, hosts and zones that every object survives without the nodes in `down`, by trying each set of losses on
/// the stored matrices. None if there is no stripe.
fn truth(world: &World, down: &[usize]) -> Option<[u32; 3]> {
    let (nodes, codes) = (records::<v1::NodeInfo>(world, b"node/"), entries(world, b"code/"));
    let machine = |shard: &Shard| {
        let address = &nodes.iter().find(|own| own.id == shard.node.as_ref())?.address;
        (0..NODES).find(|&index| *address == node(index) + ":1")
    };
    let mut objects = records::<v1::Object>(world, b"object/");
    objects.dedup_by_key(|object| object.extent.as_ref().map_or(object.content.clone(), |extent| extent.pack.clone()));
    let mut least: Option<[u32; 3]> = None;
    for group in objects.iter().flat_map(|object| groups_of(world, object)).map(|own| Group::parse(&own).unwrap()) {
        for stripe in &group.stripes {
            let machines = Vec::from_iter(group.shards_of(stripe).iter().map(machine));
            let scheme = group.scheme_of(stripe);
            let stored = codes.iter().find(|entry| entry.key.ends_with(stripe.code.as_ref()) && scheme.locals() > 0);
            let code = stored.and_then(|own| Code::from_bytes(&record::body(&own.key, &own.value).ok()?).ok());
            let is_fatal = |level: Level, failed: u32| {
                let is_lost = |own: usize| down.contains(&own) || failed >> world.setup.domain_of(own, level) & 1 == 1;
                let lost = Vec::from_iter((0..scheme.n()).filter(|&place| machines[place].is_none_or(is_lost)));
                code.as_ref().map_or(lost.len() > scheme.r(), |code| !code.survives(&lost))
            };
            let so_far = least.unwrap_or([3; 3]);
            least = Some(Level::ALL.map(|level| {
                let smaller = (0..1_u32 << NODES).filter(|failed| failed.count_ones() <= so_far[level as usize]);
                let fewest = smaller.filter(|&failed| is_fatal(level, failed)).map(u32::count_ones).min();
                fewest.map_or(so_far[level as usize], |fewest| fewest.saturating_sub(1))
            }));
        }
    }
    least
}

/// At any moment, the running figure is no more than the shards' places allow.
pub fn check_claim(world: &World) -> Verdict {
    let claim = world.monitor.lock().upgrade().and_then(|monitor| monitor.survives());
    let claim = claim.map(|own| [own.disks, own.hosts, own.zones]).filter(|&own| own != [0; 3]);
    let is_loading = records::<v1::ClusterRecord>(world, b"cluster").iter().any(|cluster| cluster.restoring);
    let Some((claim, truth)) = claim.filter(|_| !is_loading).and_then(|own| Some((own, truth(world, &[])?))) else {
        return Ok(());
    };
    ensure(claim.iter().zip(truth).all(|(&claim, truth)| claim <= truth), format!("{claim:?} is claimed of {truth:?}"))
}

async fn one_step(user: &User, rng: &mut StdRng) {
    let (key, setup) = (format!("k{}", rng.random_range(0..3)), user.machine.world.setup);
    let [code, planned] =
        [(); 2].map(|()| *["2+1", "2+2", "3+2", "4+2", "4+2", "5+2", "3+3", "4+2+1"].choose(rng).unwrap());
    let host = v1::job_spec::Drain { host: format!("host-{}", rng.random_range(0..setup.hosts)), ..Default::default() };
    match rng.random_range(0..11) {
        0..3 => _ = user.put(&key, 12_000, &format!("{code},{planned}"), 4000).await,
        3 => _ = user.put_together(&small_keys(0..3), code).await,
        4..7 => _ = user.convert(&key, code, Route::Direct).await,
        7 => _ = user.finish(user.client.repair(None)).await,
        8 => _ = user.finish(user.client.rebalance(false, None)).await,
        9 => _ = user.convert_prefix("s", code).await,
        _ => {
            user.finish(user.client.drain_any(host.clone(), None)).await.ok();
            user.client.undrain_any(host).await.ok();
        }
    }
}

/// `status` says exactly what is survived, and with that many of the largest kind gone, everything can be read.
fn check_status(cluster: &mut Cluster, rng: &mut StdRng) {
    let down = Vec::from_iter((0..NODES).filter(|&index| !cluster.sim.is_host_running(node(index))));
    let (world, known_down) = (cluster.world.clone(), down.clone());
    let agree = async move |user: User| {
        // A job in the background may change stripes while they are counted.
        loop {
            let before = records::<v1::Group>(&world, b"group/");
            let status = user.client.status().await.unwrap();
            let is_known = status.nodes.iter().filter(|node| node.up).count() + known_down.len() == NODES;
            if is_known && before == records::<v1::Group>(&world, b"group/") {
                let claim = status.survives.map(|own| [own.disks, own.hosts, own.zones]).unwrap();
                assert_eq!(truth(&world, &known_down).unwrap_or(claim), claim, "{}", world.journal.lock().join("\n"));
                return claim;
            }
        }
    };
    let (claim, setup) = (cluster.act(agree).unwrap(), cluster.world.setup);
    if let Some(level) = Level::ALL.into_iter().rfind(|&level| claim[level as usize] > 0).filter(|_| down.is_empty()) {
        let chosen = (0..claim[level as usize]).flat_map(|_| setup.sharing(rng.random_range(0..NODES), level));
        BTreeSet::from_iter(chosen)
            .into_iter()
            .for_each(|own| cluster.inflict(&node(own), Fault::PowerCut, OUTAGE / 4));
        cluster.act(async |user| {
            let keys = user.machine.world.model.lock().keys();
            for key in keys {
                user.get(&key).await.unwrap().unwrap();
            }
        });
        cluster.heal();
    }
}

#[test]
fn after_every_step_status_claims_just_what_is_survived() {
    for (seed, hosts, zones, survive) in
        [(0, 4, 0, Level::Disk), (1, 5, 3, Level::Disk), (2, 3, 0, Level::Host), (3, 7, 3, Level::Zone)]
    {
        let mut cluster = Cluster::with(seed, Setup { hosts, zones, survive, ..Setup::default() });
        let mut rng = StdRng::seed_from_u64(seed);
        cluster.act(async |user| user.put("k0", 12_000, "2+2", 4000).await.unwrap());
        for _ in 0..16 {
            let is_whole = rng.random_bool(0.6);
            let together = cluster.world.setup.sharing(rng.random_range(0..NODES), Level::Host);
            together.into_iter().filter(|_| !is_whole).for_each(|own| cluster.inflict(&node(own), Fault::Kill, OUTAGE));
            let mut own = StdRng::from_rng(&mut rng);
            cluster.act(async move |user| one_step(&user, &mut own).await);
            check_status(&mut cluster, &mut rng);
            cluster.heal();
            // A repair during the outage may have had to crowd a stripe, and the next one spreads it again.
            cluster.act(async |user| {
                user.wait_for_calm().await.unwrap();
                user.finish(user.client.repair(None)).await.unwrap();
            });
            assert!(survive == Level::Disk || truth(&cluster.world, &[]).unwrap()[survive as usize] > 0);
        }
        assert_eq!(cluster.act(async |user| user.verify(Aftermath::Storm).await), Some(Ok(())));
        assert_eq!(cluster.world.verdict(), Ok(()));
    }
}

#[test]
fn a_narrowed_object_reaches_its_code_whatever_stops_the_widening() {
    let points = ["rework.after_intent", "rework.after_write", "rework.before_swap", "rework.after_swap"];
    let faults = [Fault::PowerCut, Fault::Blackout, Fault::Pause, Fault::LostCatalog];
    for (point, fault) in points.into_iter().flat_map(|point| faults.map(|fault| (point, fault))) {
        let mut cluster = Cluster::with(1, Setup { hosts: 4, ..Setup::default() });
        [0, 4].into_iter().for_each(|own| cluster.inflict(&node(own), Fault::Kill, OUTAGE));
        cluster.act(async |user| user.put("x", 16_000, "4+2", 1000).await.unwrap());
        *cluster.world.trap.lock() = Some(Trap { point, passes: 0, fault });
        cluster.run_for(OUTAGE + Duration::from_secs(10));
        assert!(cluster.world.trap.lock().is_none(), "{point} was not reached");
        cluster.heal();
        let check = async |user: User| {
            let is_wide = async || user.client.stat("x").await.is_ok_and(|own| own.stripes.len() == 4);
            eventually("it is widened", is_wide).await?;
            user.verify(Aftermath::Storm).await
        };
        assert_eq!((cluster.act(check), cluster.world.verdict()), (Some(Ok(())), Ok(())), "{fault:?} at {point}");
    }
}

#[test]
fn a_put_whose_node_dies_before_its_commit_is_narrowed_then() {
    let mut cluster = Cluster::new(1);
    let put = async |user: User| {
        user.put_slowly("x", vec![7; 9000], "5+2", tokio::time::sleep(OUTAGE / 4)).await.unwrap();
        let layout = user.client.stat("x").await.unwrap();
        assert_eq!((&layout.stripes[0].code[..], layout.object.safety.unwrap().survives.disks), ("3+2", 2));
    };
    let name = cluster.spawn(put);
    cluster.run_for(OUTAGE / 8);
    cluster.inflict(&node(0), Fault::Kill, OUTAGE);
    cluster.run_for(OUTAGE);
    assert!(!cluster.sim.is_host_running(name));
    assert_eq!(cluster.act(async |user| user.verify(Aftermath::Clean).await), Some(Ok(())));
}
