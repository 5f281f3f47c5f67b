//! Checks the rules exhaustively, on four nodes and two coordinators.
//!
//! `world` has the machines, which drive this crate's types as the services do. `actions` has all that can happen to
//! them. Each test allows a few faults and commands, at any moment and in any order, and visits every state that follows.

mod actions;
mod world;

use actions::{Budget, Bug, Cluster};
use stateright::{Checker, HasDiscoveries, Model};

fn explore(budget: Budget, bug: Option<Bug>) -> impl Checker<Cluster> {
    let cluster = Cluster { budget, bug, reached: Default::default() };
    cluster.checker().finish_when(HasDiscoveries::AnyFailures).spawn_dfs().join()
}

/// Visits every state. Each promise must hold in all of them, and each of `reached` in some.
fn check(budget: Budget, reached: &[&'static str]) {
    let checker = explore(budget, None);
    println!("{} states", checker.unique_state_count());
    checker.assert_properties();
    let missed =
        Vec::from_iter(reached.iter().filter(|state| !checker.model().reached.lock().unwrap().contains(*state)));
    assert!(missed.is_empty(), "never: {missed:?}");
}

const ONE_WRITE: Budget =
    Budget { writes: 1, starts: 0, generations: 0, commands: 0, copies: 0, disks: 0, rot: 0, outages: 0, takeovers: 0 };
const LOST_DISK: Budget = Budget { starts: 1, disks: 1, commands: 1, ..ONE_WRITE };
const REVERTED: Budget = Budget { copies: 1, ..LOST_DISK };
const DRILL: Budget = Budget { copies: 1, commands: 1, takeovers: 2, ..ONE_WRITE };

#[test]
fn a_lost_disk_beside_nodes_that_are_down() {
    check(Budget { outages: 1, ..LOST_DISK }, &["a recovery is complete", "a recovery is in doubt"]);
}

#[test]
fn a_lost_disk_beside_rot() {
    check(Budget { rot: 1, ..LOST_DISK }, &["a recovery is complete", "a recovery is in doubt"]);
}

#[test]
fn a_lost_disk_while_the_holders_change() {
    check(Budget { generations: 1, starts: 1, ..ONE_WRITE }, &["a file is dropped"]);
    check(Budget { generations: 1, writes: 0, ..LOST_DISK }, &["a recovery is complete"]);
}

#[test]
fn a_folder_that_is_reverted_and_recovered() {
    check(REVERTED, &["a catalog is behind", "a recovery is complete"]);
}

#[test]
fn a_folder_that_is_reverted_or_cloned_again_and_again() {
    check(Budget { starts: 2, disks: 2, commands: 0, ..REVERTED }, &["a catalog is behind"]);
}

#[test]
fn an_operator_who_runs_any_command_on_either_machine() {
    check(DRILL, &["a copy is set aside", "a recovery offers a choice"]);
    check(Budget { writes: 0, commands: 2, ..DRILL }, &["a copy is set aside"]);
}

#[test]
fn two_coordinators_that_each_reach_half_the_nodes() {
    check(Budget { writes: 2, commands: 0, outages: 1, takeovers: 1, ..REVERTED }, &["histories fork"]);
}

#[test]
fn each_planted_bug_breaks_a_promise() {
    for (bug, budget) in [
        (Bug::AcknowledgesFirstCopy, LOST_DISK),
        (Bug::KeepsItsEpoch, Budget { writes: 2, ..REVERTED }),
        (Bug::DropsByCounter, DRILL),
        (Bug::ReplacesUnsaved, REVERTED),
    ] {
        assert!(!explore(budget, Some(bug)).discoveries().is_empty(), "{bug:?} passes");
    }
}
