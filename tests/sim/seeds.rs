//! Random users under random faults. `RESTRIPE_SIM_SEEDS=FIRST..END` runs other seeds, and one alone prints its story.

use std::process::Command;

use restripe_common::Safeguard;

use crate::{cluster::Setup, disk::Skip, hand::Ordeal, storm::Storm};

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
        let (verdict, journal) = Storm::of(seeds.start).run(seeds.start);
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

/// Some seed finds a loss in the build that `spoil` makes, and none in the same storm on the sound build.
fn assert_caught(bug: &str, spoil: impl Fn(Storm) -> Storm) {
    let loss = |seed: u64| {
        let complaint = spoil(Storm::of(seed)).run(seed).0.err();
        complaint
            .filter(|complaint| complaint.contains("is lost") || complaint.contains("reads back wrong"))
            .map(|complaint| (seed, complaint))
    };
    let (seed, complaint) = (0..60).find_map(loss).unwrap_or_else(|| panic!("{bug} passes"));
    println!("{bug} is caught by seed {seed}: {complaint}");

    let spoilt = spoil(Storm::of(seed));
    let setup = Setup { without: &[], deletes_before_the_swap: false, ..spoilt.setup };
    assert_eq!(Storm { setup, skipped: None, ..spoilt }.run(seed).0, Ok(()), "{bug} is not to blame");
}

#[test]
fn the_simulation_catches_early_deletes_and_skipped_syncs() {
    let setup = Setup { deletes_before_the_swap: true, ..Setup::default() };
    assert_caught("a delete before the swap", |storm| Storm { setup, ..storm });
    for sync in [Skip::FileSync, Skip::FolderSync] {
        assert_caught(&format!("skipping {sync:?}"), |storm| Storm { skipped: Some(sync), ..storm });
    }
}

#[test]
fn the_simulation_catches_a_commit_that_lands_twice() {
    let setup = Setup {
        has_etcd: true,
        is_flaky: true,
        without: &[Safeguard::CommitOnce, Safeguard::SpareLive],
        ..Setup::default()
    };
    assert_caught("a late commit", |storm| Storm { setup, ordeal: Ordeal::BadDisk, ..storm });
}

#[test]
fn the_simulation_catches_a_put_that_is_acknowledged_with_a_shard_gone() {
    let setup = Setup { without: &[Safeguard::CheckWhole], ..Setup::default() };
    assert_caught("no check at the commit", |storm| Storm { setup, ordeal: Ordeal::BadDisk, ..storm });
}

#[test]
fn the_simulation_catches_a_restore_that_misses_moved_shards() {
    let setup = Setup { without: &[Safeguard::Relink], ..Setup::default() };
    assert_caught("no search for moved shards", |storm| Storm { setup, ordeal: Ordeal::OldCatalog, ..storm });
}

#[test]
fn the_simulation_catches_a_reverted_folder_that_is_served() {
    let setup = Setup { without: &[Safeguard::KnowHistory], ..Setup::default() };
    assert_caught("no history", |storm| Storm { setup, ordeal: Ordeal::RevertedFolder, ..storm });
}

#[test]
fn the_simulation_catches_a_drill_that_takes_the_nodes() {
    let setup = Setup { without: &[Safeguard::SpareRival], ..Setup::default() };
    assert_caught("no look for a rival", |storm| Storm { setup, ordeal: Ordeal::Drill, ..storm });
}

#[test]
fn the_simulation_catches_a_missing_record_that_is_taken_for_a_delete() {
    let setup = Setup { without: &[Safeguard::ProveDepartures], ..Setup::default() };
    assert_caught("no proof", |storm| Storm { setup, ordeal: Ordeal::RottenName, small_objects: 10, ..storm });
}

#[test]
fn the_simulation_catches_a_call_that_takes_effect_twice() {
    let setup = Setup { has_etcd: true, without: &[Safeguard::CallOnce], ..Setup::default() };
    assert_caught("no receipts", |storm| Storm { setup, ordeal: Ordeal::BadDisk, small_objects: 0, ..storm });
}
