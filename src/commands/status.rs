use console::style;
use restripe_client::Status;

use crate::show::{Table, bytes, count, text};

pub fn describe(status: &Status) -> String {
    let mut nodes = Table::new(&["NODE", "ID", "ZONE", "STATE", ">STORED", ">FREE"]);
    for node in &status.nodes {
        let state = match (node.up, node.draining) {
            (true, false) => style("up").green(),
            (true, true) => style("draining").yellow(),
            (false, _) => style("down").red(),
        };
        let zone = if node.zone.is_empty() { "-".to_owned() } else { text(&node.zone) };
        let space = |count: u64| if node.up { bytes(count) } else { "?".to_owned() };
        nodes.row([
            text(&node.address),
            node.id[..8].to_owned(),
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

    let Status { degraded_stripes: degraded, lost_stripes: lost, misplaced_stripes: misplaced, .. } = *status;
    let mut summary = format!(
        "{} of {} up. {} in {}: {degraded} degraded, {lost} lost.",
        status.nodes.iter().filter(|node| node.up).count(),
        count(status.nodes.len() as u64, "node"),
        count(status.objects, "object"),
        count(status.stripes, "stripe"),
    );
    if misplaced > 0 {
        summary += &format!(" Too many shards in one zone: {}.", count(misplaced, "stripe"));
    }
    if degraded + misplaced > 0 {
        summary += "\nRun `restripe repair`, or bring back any nodes that are down.";
    }
    status.lost_keys.iter().for_each(|key| summary += &format!("\nUnreadable: {}", text(key)));
    let tables = [(!status.nodes.is_empty()).then_some(nodes), (!status.codes.is_empty()).then_some(codes)];
    tables.into_iter().flatten().map(|table| table.to_string()).chain([summary]).collect::<Vec<String>>().join("\n\n")
}
