//! Random users under random faults. `RESTRIPE_SIM_SEEDS=FIRST..END` runs other seeds, and one alone prints its story.

use std::{
    cell::{Cell, RefCell},
    process::Command,
    rc::Rc,
    time::Duration,
};

use rand::{Rng, SeedableRng, rngs::StdRng, seq::IndexedRandom};
use restripe_client::Route;

use crate::{
    cluster::{COORDINATOR, Cluster, NODES, Remedy, node},
    disk::Skip,
    machine::{Fault, Trap},
    user::{User, Verdict},
};

const STORM: Duration = Duration::from_secs(40);
const BAD_NODE: &str = "node-0";

#[derive(Clone, Copy, Debug, PartialEq)]
enum Bug {
    DeletesBeforeTheSwap,
    NodesSkip(Skip),
}

async fn one_operation(user: &User, rng: &mut StdRng) -> Verdict {
    let key = format!("k{}", rng.random_range(0..4));
    let mut code = || format!("{}+{}", rng.random_range(1..=4), rng.random_range(1..=2));
    let (codes, target) = (format!("{},{}", code(), code()), code());
    let route = if rng.random() { Route::Direct } else { Route::Coordinator };
    match rng.random_range(0..20) {
        0 => _ = user.put_in_parts(&key, rng.random_iter().take(3000).collect(), false).await,
        1..4 => _ = user.put(&key, rng.random_range(0..30_000), &codes, rng.random_range(2000..9000)).await,
        4..9 => _ = user.get(&key).await?,
        9 => _ = user.delete(&key).await,
        10..17 => _ = user.convert(&key, &target, route).await,
        17 => _ = user.finish(user.client.repair(None)).await,
        18 => _ = user.finish(user.client.scrub(None)).await,
        _ => _ = user.finish(user.client.gc()).await,
    }
    tokio::time::sleep(Duration::from_millis(rng.random_range(0..500))).await;
    Ok(())
}

fn one_fault(cluster: &mut Cluster, rng: &mut StdRng) {
    let mut anyone = || if rng.random_bool(0.2) { COORDINATOR } else { cluster.names.choose(rng).unwrap() }.to_owned();
    let (victim, other) = (anyone(), anyone());
    let outage = Duration::from_millis(rng.random_range(10..6000));
    let fault = *[Fault::Kill, Fault::PowerCut, Fault::PowerCut, Fault::Pause].choose(rng).unwrap();
    let world = cluster.world.clone();
    match rng.random_range(0..20) {
        0..5 => cluster.inflict(&victim, fault, outage),
        5 => cluster.inflict(&victim, Fault::Blackout, outage),
        6..10 if victim != other => {
            world.note(format!("{:?} {victim}: cut off from {other} for {outage:?}", cluster.sim.elapsed()));
            match rng.random() {
                true => cluster.sim.partition(victim.as_str(), other.as_str()),
                false => cluster.sim.hold(victim.as_str(), other.as_str()),
            }
            cluster.later(outage, Remedy::Reconnect(victim, other));
        }
        10..12 => match (world.drives[BAD_NODE].shards().choose(rng), rng.random()) {
            (Some(path), true) => world.lose(path),
            (Some(path), false) => world.drives[BAD_NODE].flip_a_bit(path, rng),
            (None, _) => {}
        },
        12 => *world.tampering.lock() = (if rng.random() { COORDINATOR } else { "node" }, 1),
        _ => {
            let points: Vec<&str> = world.reached.lock().keys().copied().collect();
            // A pause at a point outlasts the storm, so it is kept rare.
            let fault = if fault == Fault::Pause && rng.random_bool(0.7) { Fault::Kill } else { fault };
            *world.trap.lock() = points.choose(rng).map(|&point| Trap { point, passes: rng.random_range(0..3), fault });
        }
    }
}

/// The verdict, and all that happened.
fn simulate(seed: u64, bug: Option<Bug>) -> (Verdict, Vec<String>) {
    let mut rng = StdRng::seed_from_u64(!seed);
    let repair_after = rng.random_bool(0.3).then_some(Duration::from_secs(4));
    let mut cluster = Cluster::with(seed, repair_after, bug == Some(Bug::DeletesBeforeTheSwap));
    if let Some(Bug::NodesSkip(sync)) = bug {
        (0..NODES).for_each(|index| cluster.world.drives[&node(index)].skip(sync));
    }
    cluster.act(async |user| {
        for (key, codes) in [("k0", "2+1,4+2"), ("k1", "2+2"), ("k2", "4+1,2+2"), ("k3", "3+2,4+2")] {
            user.put(key, 20_000, codes, 3000).await.unwrap();
        }
    });
    let (verdict, is_over) = (Rc::new(RefCell::new(Ok(()))), Rc::new(Cell::new(false)));
    let mut users = Vec::new();
    for _ in 0..3 {
        let (verdict, is_over) = (verdict.clone(), is_over.clone());
        users.push(cluster.spawn(move |user| {
            let (verdict, is_over) = (verdict.clone(), is_over.clone());
            async move {
                let mut rng = StdRng::from_rng(&mut *user.machine.world.rng.lock());
                while !is_over.get() {
                    if let Err(complaint) = one_operation(&user, &mut rng).await {
                        *verdict.borrow_mut() = Err(complaint);
                    }
                }
            }
        }));
    }
    let (end, longest_calm_ms) = (cluster.sim.elapsed() + STORM, rng.random_range(1000..8000));
    while cluster.sim.elapsed() < end {
        cluster.run_for(Duration::from_millis(rng.random_range(0..longest_calm_ms)));
        one_fault(&mut cluster, &mut rng);
    }
    is_over.set(true);
    cluster.heal();
    while users.iter().any(|user| cluster.sim.is_host_running(user.as_str())) {
        assert!(cluster.sim.elapsed() < end + Duration::from_secs(600), "a user hangs");
        cluster.step();
    }
    users.iter().for_each(|user| cluster.sim.crash(user.as_str()));
    let verdict =
        verdict.replace(Ok(())).and_then(|()| cluster.act(async |user| user.verify(Some(BAD_NODE)).await).unwrap());
    (cluster.verdict.and(verdict), cluster.world.journal.lock().clone())
}

/// Whether a seed passes, and its story. tokio numbers tasks across a process and drops a crashed machine's tasks in
/// an order that follows those numbers, so a seed replays only in a process of its own.
fn run_apart(seed: u64) -> (bool, Vec<String>) {
    let mut command = Command::new(std::env::current_exe().unwrap());
    command.args(["no_seed", "--nocapture"]).env("RESTRIPE_SIM_SEEDS", format!("{seed}..{}", seed + 1));
    let output = command.output().unwrap();
    let story = String::from_utf8_lossy(&output.stdout);
    (output.status.success(), story.lines().filter_map(|line| line.strip_prefix("> ")).map(str::to_owned).collect())
}

#[test]
fn no_seed_loses_or_invents_anything() {
    let range = std::env::var("RESTRIPE_SIM_SEEDS").unwrap_or("0..24".to_owned());
    let (first, end) = range.split_once("..").expect("RESTRIPE_SIM_SEEDS is FIRST..END");
    let seeds = first.parse::<u64>().unwrap()..end.parse().unwrap();
    if seeds.end - seeds.start == 1 {
        let (verdict, journal) = simulate(seeds.start, None);
        println!("\n> {}", journal.join("\n> "));
        return verdict.unwrap();
    }
    let (mut failures, mut successes) = (Vec::new(), 0);
    for seed in seeds.clone() {
        let (passes, story) = run_apart(seed);
        successes += story.iter().filter(|line| line.contains(": Ok(")).count() as u64;
        failures.extend((!passes).then(|| format!("RESTRIPE_SIM_SEEDS={seed}..{}", seed + 1)));
    }
    println!("seeds {range}: {successes} operations succeeded");
    assert!(failures.is_empty(), "replay with {failures:#?}");
    assert!(successes > 10 * (seeds.end - seeds.start), "the faults leave too little to check");
}

#[test]
fn a_seed_replays() {
    let first = run_apart(7);
    assert!(first.1.len() > 50);
    assert_eq!(first, run_apart(7));
}

#[test]
fn the_simulation_catches_early_deletes_and_skipped_syncs() {
    let skips = [Skip::FileSync, Skip::FolderSync].map(Bug::NodesSkip);
    for bug in [Bug::DeletesBeforeTheSwap].into_iter().chain(skips) {
        let is_loss = |seed: &u64| simulate(*seed, Some(bug)).0.is_err_and(|complaint| complaint.contains("is lost"));
        println!("{bug:?} is caught by seed {}", (0..40).find(is_loss).unwrap_or_else(|| panic!("{bug:?} passes")));
    }
}
