//! The alert rules in deploy/, by Prometheus's own tool, and against real services' metrics.

use std::process::Command;

use crate::support::*;

#[test]
fn each_alert_fires_when_it_should_and_no_sooner() {
    assert!(
        Command::new("promtool").args(["test", "rules", "tests/system/alerts.test.yml"]).text().contains("SUCCESS")
    );
}

#[tokio::test]
async fn the_services_report_every_metric_that_a_rule_names() {
    let mut cluster =
        Setup { nodes: 3, coordinator_flags: "--http 127.0.0.1:0 --audit-log audit", ..Setup::default() }.start().await;
    cluster.put("films/x", 1000, "2+1,2+1", 1000).await;
    cluster.run("bucket quota films 1M").text();
    let address = cluster.coordinators[0].start()["http"].as_str().unwrap().to_owned();
    let mut gateway = cluster.gateway("gateway", "--listen 127.0.0.1:0 --http 127.0.0.1:0");
    let announced = gateway.start();
    assert_eq!(http_get(announced["address"].as_str().unwrap(), "/films/x", "").0, 403);
    cluster.nodes[0].process.kill();
    let rules = std::fs::read_to_string("deploy/alerts.yml").unwrap();
    let words = rules.split(|letter: char| !letter.is_ascii_alphanumeric() && letter != '_');
    let mut lines: Vec<String> =
        words.filter(|word| word.starts_with("restripe_")).map(|name| format!("\n{name}")).collect();
    assert!(lines.len() > 10);
    lines.extend(["\nrestripe_degraded_stripes 1".to_owned(), "\nrestripe_nodes{state=\"down\"} 1".to_owned()]);
    let has_all = async || {
        let metrics =
            [&address, announced["http"].as_str().unwrap()].map(|own| http_get(own, "/metrics", "").1).concat();
        lines.iter().all(|line| metrics.contains(line))
    };
    eventually("the metrics show the loss", has_all).await;
}
