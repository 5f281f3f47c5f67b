//! Lifecycle rules on a cluster with no gateway.

use restripe_proto::v1;
use restripe_transfer::call;
use serde_json::json;

use crate::support::*;

#[tokio::test]
async fn rules_convert_objects_as_they_age_by_the_direct_route() {
    let cluster = Cluster::of(10).await;
    let bytes = cluster.put("logs/a", 80_000, "2+2,4+2,8+2", 10_000).await;
    cluster.put("other", 80_000, "2+2", 10_000).await;
    cluster.run("lifecycle set cool --prefix logs/ --after 1s --to 4+2 --after 1h --to 8+2").text();
    eventually("it has cooled", async || cluster.client.head("logs/a").await.unwrap().code == "4+2").await;
    let job = cluster.client.wait(&cluster.client.jobs().await.unwrap()[0].id, |_| {}).await.unwrap();
    assert!(job.automatic && job.traffic.read_bytes + job.traffic.written_bytes == 0);
    assert!(cluster.run("lifecycle").text().contains("to 4+2 after 1s, to 8+2 after 1h"));

    cluster.run("lifecycle set cool --prefix logs/ --after 2s --to 8+2").text();
    eventually("it is cold", async || cluster.client.head("logs/a").await.unwrap().code == "8+2").await;
    assert_eq!(cluster.client.head("other").await.unwrap().code, "2+2");
    cluster.audit("logs/a", &bytes).await;

    for (words, exit, cause) in [
        ("set x --prefix a", 2, "does nothing"),
        ("set x --prefix a --after 1s", 2, "its own --to"),
        ("set x --prefix a --after soon --to 4+2", 2, "cannot read"),
        ("set x --prefix a --after 1s --to 8+2 --after 2s --to 4+2", 2, "never get narrower"),
        ("set x --prefix a --expire-after 0s", 2, "above zero"),
        ("set x --prefix= --expire-after 1d", 2, "not empty"),
        ("set x --prefix a --expire-after 1d --larger-than 2M --smaller-than 1M", 2, "no object has a size"),
        ("set x --prefix a --abort-uploads-after 1d --tag a=b", 2, "cannot choose by size or tag"),
        ("rm x", 1, "there is no rule"),
    ] {
        cluster.run(&format!("lifecycle {words}")).fails(exit, cause);
    }
    cluster.run("lifecycle rm cool").text();
    assert_eq!(cluster.run("lifecycle ls").json(), json!({"rules": []}));
}

#[tokio::test]
async fn a_rule_that_deletes_and_has_two_readings_is_refused() {
    let cluster = Cluster::of(3).await;
    for key in ["logs/old/a", "logs/older", "logs-audit/a", "alone/a"] {
        cluster.put(key, 10, "2+1", KIB).await;
    }
    for (flags, cause) in [
        ("--prefix logs --expire-after 2d", r#"only "logs/", or also "logs-audit/""#),
        ("--prefix logs --abort-uploads-after 2d", "--all-matches"),
        ("--prefix logs/old --expire-after 2d", r#"only "logs/old/", or also "logs/older""#),
        // A rule also reaches the buckets that are made later.
        ("--prefix alone --expire-after 2d", r#"such as "alone-old""#),
        ("--prefix future --expire-after 2d", r#"only "future/""#),
        ("--prefix log --expire-after 2d", r#"only "log/""#),
        ("--prefix al --expire-after 2d", r#"only "al/", or also "alone/""#),
        ("--prefix logs/ --expire-after 1.095d", "thousands"),
        ("--prefix logs/ --expire-after 7", "7 seconds or 7 days"),
        ("--prefix logs/ --abort-uploads-after 7", "7s or 7d"),
    ] {
        cluster.run(&format!("lifecycle set tidy {flags}")).fails(2, cause);
    }
    assert_eq!(cluster.run("lifecycle").json(), json!({"rules": []}));

    cluster.run("lifecycle set tidy --prefix logs --all-matches --expire-after 2d").text();
    cluster.run("lifecycle set tidy --prefix logs/ --expire-after 2d").fails(2, "would go on deleting");
    cluster.run("lifecycle set abort --prefix logs --all-matches --abort-uploads-after 2d").text();
    cluster.run("lifecycle set abort --prefix logs/ --abort-uploads-after 7d").fails(2, "would go on deleting");
}

#[tokio::test]
async fn a_dry_run_counts_what_the_rule_then_does() {
    let cluster = Cluster::of(4).await;
    for (key, length) in [("logs/a", 1000), ("logs/b", 2000), ("logs/tiny", 10), ("logs-audit/a", 4000), ("x/a", 8000)]
    {
        cluster.put(key, length, "2+1", KIB).await;
    }
    let rule = "lifecycle set tidy --prefix logs --all-matches --larger-than 100";
    let preview = |action: &str| cluster.run(&format!("{rule} {action} --dry-run")).json();
    eventually("all are old enough", async || preview("--expire-after 1s")["deleted_objects"] == 3).await;
    let shares = preview("--expire-after 1s")["buckets"].as_array().unwrap().clone();
    let shares = shares.iter().map(|own| json!([own["name"], own["deleted_objects"], own["deleted_bytes"]]));
    assert_eq!(Vec::from_iter(shares), [json!(["logs", 2, 3000]), json!(["logs-audit", 1, 4000])]);
    let later = preview("--after 1s --to 2+2 --expire-after 1d");
    assert_eq!([&later["covered_bytes"], &later["converted_bytes"], &later["deleted_bytes"]], [7000, 7000, 0]);
    assert_eq!(cluster.run("lifecycle").json(), json!({"rules": []}));

    cluster.run(&format!("{rule} --expire-after 1s")).text();
    eventually("they have expired", async || cluster.client.status().await.unwrap().objects == 2).await;
    assert!(cluster.client.head("logs/tiny").await.is_ok() && cluster.client.head("x/a").await.is_ok());
}

#[tokio::test]
async fn a_restored_rule_deletes_nothing_until_it_has_been_looked_at() {
    let mut cluster = Cluster::of(4).await;
    cluster.run("lifecycle set tidy --prefix logs/ --expire-after 5s").text();
    cluster.put("logs/a", 1000, "2+1", 1000).await;
    cluster.run("catalog backup backup").text();
    cluster.run("lifecycle rm tidy").text();

    cluster.start_coordinators_on("empty");
    cluster.run("catalog restore backup").text();
    cluster.settle().await;
    cluster.give_up().await;
    // Each pass deletes before it converts. So once the object is converted, it has been due, and has been spared.
    cluster.run("lifecycle set cool --prefix logs/ --after 6s --to 2+2").text();
    eventually("it has cooled", async || cluster.client.head("logs/a").await.unwrap().code == "2+2").await;
    assert!(cluster.run("status").text().contains("lifecycle rules delete nothing"));
    cluster.run("gc").text();
    eventually("it has expired", async || cluster.client.head("logs/a").await.is_err() && cluster.files().is_empty())
        .await;
}

#[tokio::test]
async fn a_client_of_the_first_release_keeps_the_parts_of_rules_that_it_does_not_know() {
    let cluster = Cluster::of(3).await;
    cluster.run("lifecycle set a --prefix b/ --after 1d --to 2+1 --expire-after 2d --tag c=d").text();
    let rule = cluster.run("lifecycle").json()["rules"][0].take();
    assert_eq!((&rule["expire_after_seconds"], &rule["tags"]), (&json!(172_800), &json!({"c": "d"})));
    let mut set = v1::RuleSet { knows_expiration: false, ..cluster.client.rules("b").await.unwrap().message() };
    (set.rules[0].expiration, set.rules[0].tags) = Default::default();
    set.rules.push(v1::Rule { name: "new".to_owned(), ..set.rules[0].clone() });
    call!(cluster.client, set_rules, set).await.unwrap();
    let rules = &cluster.run("lifecycle").json()["rules"];
    assert_eq!((&rules[0], &rules[1]["tags"]), (&rule, &json!({})));
}
