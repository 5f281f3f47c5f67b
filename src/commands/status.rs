use std::collections::BTreeMap;

use anyhow::Result;
use console::style;
use restripe_client::{Status, internal::Session};

use crate::{
    args::Verdict,
    show::{self, Table, bytes, count, text},
};

pub async fn run(client: &Session, full: bool, verdict: &Verdict, as_json: bool) -> Result<()> {
    let mut status = if full { client.full_status().await? } else { client.status().await? };
    // A script must not be told that all is well on the strength of part of a check.
    if status.partial && verdict.fail_on_damage {
        status = client.full_status().await?;
    }
    show::unless_unread(show::result(as_json, &status, describe))?;
    verdict.judge(status.degraded_stripes + status.lost_stripes + status.damaged_records + status.damaged_copies)
}

fn describe(status: &Status) -> String {
    let mut nodes = Table::new(&["NODE", "ID", "HOST", "ZONE", "STATE", ">STORED", ">FREE"]);
    for node in &status.nodes {
        let state = match (node.up, node.draining) {
            (true, false) if node.problem.is_some() && node.free_bytes == 0 => style("full").yellow(),
            (true, false) if node.problem.is_some() => style("read-only").red(),
            (true, false) => style("up").green(),
            (true, true) => style("draining").yellow(),
            (false, false) => style("down").red(),
            (false, true) => style("down, draining").red(),
        };
        let zone = if node.zone.is_empty() { "-".to_owned() } else { text(&node.zone) };
        let space = |count: u64| if node.up { bytes(count) } else { "?".to_owned() };
        nodes.row([
            text(&node.address),
            node.id[..8].to_owned(),
            text(&node.host),
            zone,
            state.to_string(),
            space(node.stored_bytes),
            space(node.free_bytes),
        ]);
    }
    let mut codes = Table::new(&["CODE", ">OBJECTS", ">SIZE", ">STORED"]);
    status.codes.iter().for_each(|usage| {
        codes.row([usage.code.clone(), usage.objects.to_string(), bytes(usage.size_bytes), bytes(usage.stored_bytes)])
    });

    let Status { degraded_stripes: degraded, lost_stripes: lost, .. } = *status;
    let mut summary = format!(
        "{} of {} up. {} in {}: {degraded} degraded, {lost} lost.",
        status.nodes.iter().filter(|node| node.up).count(),
        count(status.nodes.len() as u64, "node"),
        count(status.objects, "object"),
        count(status.stripes, "stripe"),
    );
    if let Some(survival) = status.survives.filter(|_| status.stripes + status.inline_bytes > 0 && lost == 0) {
        summary += &format!("\n{}", show::safety::survives(survival));
    }
    if status.noncurrent_versions > 0 {
        summary += &format!("\nAlso kept: {}.", count(status.noncurrent_versions, "old version"));
    }
    if status.packs > 0 {
        let (objects, packs) = (count(status.packed_objects, "small object"), count(status.packs, "pack"));
        summary += &format!("\nPacked: {objects} in {packs}.");
    }
    if status.inline_bytes > 0 {
        summary += &format!(" The catalog holds {} of them for now.", bytes(status.inline_bytes));
    }
    if status.reclaimable_bytes > 0 {
        // A new pack is never narrowed, so it may have to wait for nodes.
        let are_all_open = status.nodes.iter().all(|node| node.up && (node.problem.is_none() || node.free_bytes == 0));
        let advice = if are_all_open { ", and `restripe gc` does it now" } else { "" };
        summary += &format!(" Compaction will free {}{advice}.", bytes(status.reclaimable_bytes));
    }
    if status.partial {
        summary += "\nThose counts cover only part of the cluster: its first check is under way. `status --full` waits for one.";
    }
    if let Some(age_ms) = status.check_age_ms {
        summary += &format!(
            "\nThe shards were checked {} ago. `status --full` checks them now.",
            count(age_ms / 1000, "second")
        );
    }
    if !status.catalog_copies.is_empty() {
        summary += &format!("\nThe catalog is copied to {}.", text(&status.catalog_copies.join(", ")));
    }
    if status.rebalance_would_help {
        summary += "\nSome nodes are much fuller than others. Run `restripe rebalance` to even them out.";
    }
    // A warning gives the advice for stripes that are only misplaced.
    summary += match (degraded, status.repair_would_help) {
        (0, _) => "",
        (_, true) => "\nRun `restripe repair`, or bring back any nodes that are down.",
        (_, false) => "\nNo node is free to take the missing shards. Bring back the nodes that are down, or add one.",
    };
    status.lost_keys.iter().for_each(|key| summary += &format!("\nUnreadable: {}", text(key)));
    for lost in &status.lost_versions {
        summary += &format!("\nUnreadable: version {} of {}", lost.version_id, text(&lost.key));
    }
    summary += &describe_trouble(status);
    let tables = [(!status.nodes.is_empty()).then_some(nodes), (!status.codes.is_empty()).then_some(codes)];
    tables.into_iter().flatten().map(|table| table.to_string()).chain([summary]).collect::<Vec<String>>().join("\n\n")
}

/// A line for each thing that needs an operator.
fn describe_trouble(status: &Status) -> String {
    let mut lines: Vec<String> = Vec::new();
    let mut by_problem: BTreeMap<&str, Vec<&str>> = BTreeMap::new();
    for node in &status.nodes {
        node.problem.iter().for_each(|problem| by_problem.entry(problem).or_default().push(&node.address));
    }
    lines.extend(by_problem.iter().map(|(problem, nodes)| format!("Node {}: {problem}.", nodes.join(", "))));
    lines.extend(status.damaged_record_names.iter().map(|name| format!("Damaged catalog record: {name}")));
    if status.damaged_records > 0 {
        lines.push(format!(
            "The catalog has {}. Run `restripe catalog recover`, which mends what it can and changes nothing else.",
            count(status.damaged_records, "damaged record")
        ));
    }
    lines.extend(status.warnings.iter().map(|warning| format!("Warning: {warning}.")));
    lines.iter().map(|line| format!("\n{}", text(line))).collect()
}
