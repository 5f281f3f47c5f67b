//! `advise`, and whether its lines work when they are pasted.

use std::fs;

use crate::support::*;

#[tokio::test]
async fn the_advised_commands_work_and_move_what_was_foretold() {
    let cluster = Cluster::of(8).await;
    fs::write(cluster.path("rates.csv"), "age,AFR\n0,0.5%\n1,0.5%\n2,9%\n3,0.5%\n4,0.5%\n").unwrap();
    let advice = cluster.run("advise --nodes 8 --nines 9 --failure-rates rates.csv").json();
    let steps = advice["steps"].as_array().unwrap();
    assert_eq!(Vec::from_iter(steps.iter().map(|step| &step["code"])), ["5+2", "5+2", "5+3", "5+2", "5+2"]);

    let bytes = random_bytes(15 * 64 * KIB, 0);
    fs::write(cluster.path("FILE"), &bytes).unwrap();
    let [put, gateway, rule] = [0, 1, 2].map(|line| &advice["commands"][line].as_str().unwrap()["restripe ".len()..]);
    assert_eq!(gateway, "gateway --code 5+2 --plan 5+3");
    cluster.run(put).text();
    cluster.run(rule).text();
    assert_eq!(cluster.run("lifecycle").json()["rules"][0]["transitions"][1]["after_seconds"], 3 * 365 * 86_400);
    let moved = cluster.convert("KEY", to("5+3")).await.traffic.payload_bytes();
    assert_eq!(moved, (steps[2]["traffic"]["coordinator"].as_f64().unwrap() * bytes.len() as f64).round() as u64);
}

#[test]
fn one_rate_gives_one_code_that_survives_a_host_or_a_zone() {
    let code = |flags: &str| restripe(&format!("advise --nodes 16 --failure-rate 1% {flags}")).json()["code"].clone();
    assert_eq!([code(""), code("--zones 3"), code("--nines 14")], ["13+3", "6+3", "12+4"]);
    let on_hosts = restripe("advise --nodes 16 --hosts 4 --failure-rate 1%").json();
    assert_eq!(on_hosts["commands"][1], "restripe gateway --code 9+3 --plan 9+3");
}

#[test]
fn doubtful_figures_and_hopeless_targets_are_refused() {
    for (flags, status, problem) in [
        ("--nodes 16 --failure-rate 2", 2, "2 could mean 2% or 200%"),
        ("--nodes 16 --failure-rate 2% --repair-time 24", 2, "as in 24h"),
        ("--nodes 16 --failure-rate 2% --nines 99.999", 2, "99.999% is 5"),
        ("--nodes 4 --zones 5 --failure-rate 2%", 2, "1 to 4 zones"),
        ("--nodes 8 --hosts 2 --zones 3 --failure-rate 2%", 2, "1 to 2 zones"),
        ("--nodes 16 --failure-rates /dev/zero", 2, "limit"),
        ("--nodes 3 --failure-rate 2%", 1, "no code on 3 nodes meets 11 nines"),
    ] {
        restripe(&format!("advise {flags}")).fails(status, problem);
    }
}
