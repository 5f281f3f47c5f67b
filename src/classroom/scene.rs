//! Nodes, shards and transfers, as the page draws them.

use std::collections::BTreeMap;

use restripe_client::{Job, Layout, Role, ShardInfo};
use restripe_codes::Scheme;
use restripe_model::ShardId;
use restripe_proto::v1::job_update::Event;
use serde::Serialize;
use serde_json::{Value, json};

use crate::units::format;

#[derive(Serialize)]
struct Node<'a> {
    address: &'a str,
    /// The old stripe of its first data shard, or None for a node of parities.
    stripe: Option<usize>,
    shards: Vec<Shard<'a>>,
}

#[derive(Serialize)]
struct Shard<'a> {
    id: &'a str,
    label: String,
    fate: &'static str,
}

fn superscript(number: usize) -> String {
    let digits = ['⁰', '¹', '²', '³', '⁴', '⁵', '⁶', '⁷', '⁸', '⁹'];
    number.to_string().bytes().map(|digit| digits[usize::from(digit - b'0')]).collect()
}

/// Each shard with its stripe and its label: the data, then the parities. A parity's names its stripe, if there are two.
fn labelled(layout: &Layout) -> Vec<(usize, String, &ShardInfo)> {
    let (mut data, mut parities) = (Vec::new(), Vec::new());
    for (stripe, shards) in layout.stripes.iter().map(|stripe| &stripe.shards).enumerate() {
        let (own_data, own_parities): (Vec<&ShardInfo>, Vec<&ShardInfo>) =
            shards.iter().partition(|shard| shard.role == Role::Data);
        own_data.into_iter().for_each(|shard| data.push((stripe, format!("d{}", data.len()), shard)));
        let locals = layout.stripes[stripe].code.parse().map_or(0, Scheme::locals);
        let mark = if layout.stripes.len() > 1 { superscript(stripe + 1) } else { String::new() };
        let label = |j: usize| match j.checked_sub(locals) {
            _ if locals == 0 => format!("p{j}{mark}"),
            Some(global) => format!("g{global}{mark}"),
            None => format!("L{j}{mark}"),
        };
        parities.extend(own_parities.into_iter().enumerate().map(|(j, shard)| (stripe, label(j), shard)));
    }
    [data, parities].concat()
}

pub fn describe(before: &Layout, after: &Layout) -> Value {
    let (old, new) = (labelled(before), labelled(after));
    let holds =
        |shards: &[(usize, String, &ShardInfo)], shard: &ShardInfo| shards.iter().any(|own| own.2.id == shard.id);
    let (mut nodes, mut places) = (Vec::<Node>::new(), BTreeMap::new());
    for (stripe, label, shard) in old.iter().chain(new.iter().filter(|own| !holds(&old, own.2))) {
        let fate = match (holds(&old, shard), holds(&new, shard)) {
            (true, true) => "unchanged",
            (true, false) => "retired",
            (false, _) => "new",
        };
        let place = *places.entry(&shard.address).or_insert_with(|| {
            nodes.push(Node {
                address: &shard.address,
                stripe: (shard.role == Role::Data).then_some(*stripe),
                shards: Vec::new(),
            });
            nodes.len() - 1
        });
        let label = match new.iter().find(|own| own.2.id == shard.id) {
            _ if fate == "new" => format!("{label}′"),
            Some((_, local, _)) if local != label && local.starts_with('L') => format!("{label}={local}"),
            _ => label.clone(),
        };
        nodes[place].shards.push(Shard { id: &shard.id, label, fate });
    }
    let first = &before.stripes[0];
    let summary = format!(
        "{} at {}: {}, with shards of {} in α = {}.",
        format::bytes(before.object.size_bytes),
        before.object.code,
        format::count(before.stripes.len() as u64, "stripe"),
        format::bytes(first.shards[0].size_bytes),
        format::count(first.alpha as u64, "subsymbol")
    );
    json!({"alpha": first.alpha, "nodes": nodes, "summary": summary})
}

pub fn events(events: Vec<Event>, shard_bytes: u64) -> Vec<Value> {
    let mut total_bytes = 0;
    let describe = |Event { transfer, runner, .. }: Event| {
        let transfer = transfer?;
        total_bytes += transfer.bytes;
        Some(json!({
            "direction": transfer.direction().as_str_name().to_lowercase(),
            "shard": ShardId::parse(&transfer.shard).ok()?.to_string(),
            "subsymbols": transfer.subsymbols,
            "bytes": transfer.bytes,
            "runner": runner,
            "total_shards": format::number(total_bytes as f64 / shard_bytes as f64),
        }))
    };
    events.into_iter().filter_map(describe).collect()
}

/// A bar for each job's traffic, and the bound on the same scale.
pub fn bars(
    reports: &[(impl AsRef<str>, Job)],
    shard_bytes: u64,
    bound_bytes: Option<u64>,
) -> (Vec<Value>, Option<Value>) {
    let largest = reports.iter().map(|(_, job)| job.traffic.payload_bytes()).max().unwrap_or(0).max(1);
    let amount = |bytes: u64| {
        let shards = format::number(bytes as f64 / shard_bytes as f64);
        json!({"bytes": bytes, "shards": shards, "share": bytes as f64 / largest as f64})
    };
    let bars = reports.iter().map(|(name, Job { traffic, .. })| {
        json!({"method": name.as_ref(), "amount": amount(traffic.payload_bytes()), "wire_bytes": traffic.wire_bytes})
    });
    (bars.collect(), bound_bytes.map(amount))
}
