//! Nodes, shards and transfers, as the page draws them.

use std::collections::BTreeMap;

use restripe_client::{Layout, Role, ShardInfo};
use restripe_model::ShardId;
use restripe_proto::v1::job_update::Event;
use restripe_units::format;
use serde::Serialize;
use serde_json::{Value, json};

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

/// Each shard with its stripe and its label: the data, then the parities.
fn labelled(layout: &Layout) -> Vec<(usize, String, &ShardInfo)> {
    let (mut data, mut parities) = (Vec::new(), Vec::new());
    for (stripe, shards) in layout.stripes.iter().map(|stripe| &stripe.shards).enumerate() {
        let (own_data, own_parities): (Vec<&ShardInfo>, Vec<&ShardInfo>) =
            shards.iter().partition(|shard| shard.role == Role::Data);
        own_data.into_iter().for_each(|shard| data.push((stripe, format!("d{}", data.len()), shard)));
        parities.extend(own_parities.into_iter().enumerate().map(|(j, shard)| (stripe, format!("p{j}"), shard)));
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
        nodes[place].shards.push(Shard { id: &shard.id, label: label.clone(), fate });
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
