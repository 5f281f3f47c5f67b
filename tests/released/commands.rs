//! The released flags, `--json` output and HTTP routes, against those of today.
//!
//! `RESTRIPE_RECORD=NAME cargo test --test released` writes the samples of a new release, if it has none yet.

use std::{collections::BTreeSet, fs, path::Path};

use serde_json::{Map, Value};

use crate::{RELEASES, support::*};

/// Run in this order on one cluster. NODE and JOB stand for a node's address and a job's id.
const SCRIPT: &str = "\
plan 4+1 8+2 --explain --matrices
plan 12+2 6+4 --explain
savings
demo --file file
put file films/one --code 4+1 --plan 8+2
put file films/two --code 4+1
ls films/
convert films/one --to 8+2 --dry-run
convert films/one --to 8+2
convert --prefix films/ --to 8+2
stat films/one
get films/one copy --range 0-99
rm films/two
status
scrub
repair
gc --unknown
drain NODE
drain NODE --undo
jobs watch JOB
jobs cancel JOB
jobs
lifecycle set cool --prefix films/ --after 30d --to 8+2 --abort-uploads-after 7d
lifecycle ls
lifecycle rm cool
catalog backup backup
GET /api/overview
GET /healthz
GET /metrics
advise --nodes 16 --failure-rate 1.5%
plan 6+3 12+2+2
key create app --write films --read logs
key ls
key rm app
put --recursive folder docs/ --code 2+1
get --recursive docs/ folder-copy
lifecycle set tidy --prefix docs/ --expire-after 30d
rm --prefix docs/
rebalance --dry-run
gc --purge
status --full";

/// Fields whose values depend on the machine, the moment, or where shards happened to be placed.
const VARYING: &str = "id address subject node nodes stopped_nodes jobs file wire_bytes free_bytes stored_bytes size_bytes \
    access_key secret_key catalog_copies rebalance_would_help";

/// What a release recorded under `name`.
fn sample(release: &str, name: &str, now: &str) -> String {
    if let Ok(new) = std::env::var("RESTRIPE_RECORD")
        && let path = Path::new("tests/released").join(new).join(name)
        && !path.exists()
    {
        fs::write(path, now).unwrap();
    }
    fs::read_to_string(format!("tests/released/{release}/{name}")).unwrap()
}

/// Fields may be added. None may go, change its type, or change a value that does not vary.
fn compare(path: &str, then: &Value, now: Option<&Value>, varies: bool, broken: &mut Vec<String>) {
    match (then, now) {
        (Value::Object(then), Some(Value::Object(now))) => {
            for (name, value) in then {
                let is_size = name.ends_with("_bytes") && (path.starts_with("drain") || path.starts_with("catalog"));
                // What these do depends on where shards were placed, and on when the collector last ran.
                let is_upkeep = path.starts_with("rebalance") || path.starts_with("gc --purge");
                let varies = varies
                    || is_upkeep
                    || is_size
                    || name.ends_with("_ms")
                    || VARYING.split(' ').any(|own| own == name);
                compare(&format!("{path}: {name}"), value, now.get(name), varies, broken);
            }
        }
        (Value::Array(then), Some(Value::Array(now))) if varies || then.len() == now.len() => {
            let pairs = then.iter().zip(now).enumerate();
            pairs
                .for_each(|(index, (then, now))| compare(&format!("{path}[{index}]"), then, Some(now), varies, broken));
        }
        (_, Some(now)) if then == now || (varies && std::mem::discriminant(then) == std::mem::discriminant(now)) => {}
        // Null means that no bound is known, and one may come to be.
        (Value::Null, Some(Value::Number(_))) if path.ends_with("bound_shards") => {}
        // Corrected: without a plan, this gateway offered a class that was too wide for the cluster.
        (_, Some(now))
            if then == "restripe gateway --code 13+3" && now == "restripe gateway --code 13+3 --plan 13+3" => {}
        _ => broken.push(format!("{path} was {then}, and is {now:?}")),
    }
}

#[tokio::test]
async fn every_released_json_field_and_metric_is_unchanged() {
    let http = free_address();
    let cluster =
        Setup { nodes: 11, coordinator_flags: format!("--http {http}").leak(), ..Setup::default() }.start().await;
    fs::write(cluster.path("file"), random_bytes(80_000, 1)).unwrap();
    fs::create_dir(cluster.path("folder")).unwrap();
    fs::write(cluster.path("folder/one"), "some words").unwrap();
    let (mut outputs, mut job, mut node) = (Map::new(), String::new(), String::new());
    for line in SCRIPT.lines() {
        if line == "GET /metrics" {
            // Gauges are published once a second, and one with labels is absent until it has a value.
            eventually("it is published", async || http_get(&http, "/metrics", "").1.contains("code_stored_bytes"))
                .await;
        }
        let output = match line.strip_prefix("GET ").map(|path| http_get(&http, path, "")) {
            None => cluster.run(&line.replace("NODE", &node).replace("JOB", &job)).json(),
            Some((status, response)) => {
                let body = response.split_once("\r\n\r\n").unwrap().1;
                let metrics = body.lines().filter_map(|line| line.strip_prefix("# TYPE ")?.split_once(' '));
                let types = metrics
                    .chain([("status", &*status.to_string())])
                    .map(|(name, kind)| (name, kind.to_owned()))
                    .collect();
                serde_json::from_str(body).unwrap_or(types)
            }
        };
        job = output["id"].as_str().filter(|_| line == "scrub").map_or(job, str::to_owned);
        node = output["stripes"][0]["shards"][0]["address"].as_str().map_or(node, str::to_owned);
        outputs.insert(line.to_owned(), output);
    }
    for release in RELEASES {
        let now = serde_json::to_string_pretty(&outputs).unwrap() + "\n";
        let (then, mut broken): (Map<String, Value>, _) =
            (serde_json::from_str(&sample(release, "output.json", &now)).unwrap(), Vec::new());
        then.iter().for_each(|(line, output)| compare(line, output, outputs.get(line), false, &mut broken));
        assert!(broken.is_empty(), "{broken:#?}");
    }
}

/// Each flag and environment variable that `--help` shows for a command and those under it.
fn flags(command: &str, found: &mut BTreeSet<String>) {
    let help = restripe(&format!("{command} --help")).text();
    let options = help.lines().filter(|line| line.trim_start().starts_with('-'));
    let names = options.filter_map(|line| line.split_whitespace().find(|word| word.starts_with("--")));
    let variables = help.split_whitespace().filter_map(|word| word.strip_suffix("=]"));
    found.extend(names.chain(variables).map(|name| format!("restripe{command} {name}")));
    let listed = help.lines().skip_while(|line| *line != "Commands:").skip(1).take_while(|line| !line.is_empty());
    for name in listed.filter_map(|line| line.strip_prefix("  ")?.split(' ').next()) {
        if !name.is_empty() && name != "help" {
            flags(&format!("{command} {name}"), found);
        }
    }
}

#[test]
fn every_released_flag_and_variable_is_still_offered() {
    let mut now = BTreeSet::new();
    flags("", &mut now);
    for release in RELEASES {
        let then = sample(release, "flags.txt", &now.iter().map(|line| format!("{line}\n")).collect::<String>());
        let gone: Vec<&str> = then.lines().filter(|line| !now.contains(*line)).collect();
        assert!(then.lines().count() > 200 && gone.is_empty(), "{gone:#?}");
    }
}
