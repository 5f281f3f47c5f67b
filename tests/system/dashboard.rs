//! Each query of deploy/dashboard.json, on a real Prometheus that scrapes real services.

use std::{fs, process::Command};

use serde_json::{Value, json};

use crate::support::*;

/// What Grafana would put in, for a scrape each second.
const VARIABLES: [(&str, &str); 3] = [("$job", ".*"), ("$__rate_interval", "5m"), ("$__range", "1h")];

fn query(prometheus: &str, expression: &str) -> Vec<Value> {
    let expression = VARIABLES.iter().fold(expression.to_owned(), |text, (name, value)| text.replace(name, value));
    let url = format!("http://{prometheus}");
    let answer = Command::new("promtool").args(["query", "instant", "-o", "json", &url, &expression]).finish();
    assert!(!String::from_utf8_lossy(&answer.stderr).contains("bad_data"), "{expression}: {answer:?}");
    serde_json::from_slice(&answer.stdout).unwrap_or_default()
}

#[tokio::test]
async fn every_query_finds_something_and_the_traffic_is_what_the_jobs_report() {
    let mut cluster = Setup { nodes: 7, token: Some("a-test-token"), ..Setup::default() }.start().await;
    let mut gateway = cluster.gateway("gateway", "--listen 127.0.0.1:0");
    let announced = [&mut gateway, &mut cluster.coordinators[0], &mut cluster.nodes[0].process].map(|process| {
        process.command.env("RESTRIPE_HTTP", "127.0.0.1:0");
        process.start()
    });
    let scrape = json!({
        "job_name": "restripe", "scrape_interval": "1s", "authorization": {"credentials": "a-test-token"},
        "static_configs": [{"targets": announced.each_ref().map(|own| &own["http"])}],
    });
    fs::write(cluster.path("prometheus.yml"), json!({"scrape_configs": [scrape]}).to_string()).unwrap();
    let (address, mut prometheus) = (free_address(), Process::new(Command::new("prometheus"), &cluster.path("log")));
    let flags = ["--config.file=prometheus.yml", "--storage.tsdb.path=series", "--web.listen-address", &address];
    prometheus.command.args(flags).current_dir(cluster.path(""));
    prometheus.spawn();

    cluster.settle().await;
    cluster.put("box/x", 64 * KIB, "2+2,4+2", 4 * KIB).await;
    cluster.put("box/slow", 4 * MIB, "2+2,4+2", 16 * KIB).await;
    cluster.run("convert box/x --to 4+2 --dry-run").text();
    let report = cluster.run("convert box/x --to 4+2").json();
    let moved: u64 =
        ["read_bytes", "written_bytes", "relocated_bytes"].iter().map(|own| report[own].as_u64().unwrap()).sum();
    let counters = [("job_traffic", moved), ("reencode", report["reencode_bytes"].as_u64().unwrap())];
    for (name, bytes) in counters {
        let equal = format!("restripe_{name}_bytes_total{{purpose=\"convert\"}} == {bytes} > 0");
        eventually(&equal, async || !query(&address, &equal).is_empty()).await;
    }

    let job = cluster.run("convert box/slow --to 4+2 --limit-rate 16K --detach").json();
    let dashboard: Value = serde_json::from_str(include_str!("../../deploy/dashboard.json")).unwrap();
    let targets = dashboard["panels"].as_array().unwrap().iter().flat_map(|panel| panel["targets"].as_array().unwrap());
    let (mut count, s3) = (0, announced[0]["address"].as_str().unwrap());
    for (expression, legend) in
        targets.map(|own| (own["expr"].as_str().unwrap(), own["legendFormat"].as_str().unwrap()))
    {
        let labels = Vec::from_iter(legend.split("{{").skip(1).map(|rest| rest.split("}}").next().unwrap()));
        let is_drawn =
            |series: &Value| series["value"][1] != "NaN" && labels.iter().all(|own| series["metric"][own].is_string());
        let finds = async || {
            assert_eq!(http_get(s3, "/box/x", "").0, 403);
            query(&address, expression).iter().any(is_drawn)
        };
        eventually(expression, finds).await;
        count += 1;
    }
    assert!(count > 15);
    assert_eq!(query(&address, "restripe_job_bytes")[0]["metric"]["job_id"], job["id"]);
    let jobs = dashboard["templating"]["list"][1]["query"].as_str().unwrap().split(['(', ',']).nth(1).unwrap();
    assert_eq!(query(&address, jobs)[0]["metric"]["job"], "restripe");
}
