//! Records for unit tests.

use std::sync::Arc;

use restripe_codes::{Plan, Scheme};
use restripe_common::SystemPlatform;
use restripe_model::{CodeId, ContentId, Group, NodeId, Object, ObjectSpec, Owner, Shard, ShardId, Stripe};

use crate::placement::{Candidate, Candidates, Fleet, Level, Location};

pub fn node(number: u8) -> NodeId {
    NodeId::parse(&[number; 16]).unwrap()
}

/// One sealed stripe, with a shard of 100 bytes on each of these nodes.
pub fn group(code: &str, nodes: &[u8]) -> Group {
    let scheme: Scheme = code.parse().unwrap();
    let shard = |&number| Shard {
        id: ShardId::random(&SystemPlatform),
        node: node(number),
        alpha: 1,
        subsymbol_bytes: 100,
        digest: Some(1),
    };
    let (data, parities) = nodes.split_at(scheme.k());
    let parities = parities.iter().map(shard).collect();
    Group {
        key: "x".to_owned(),
        owner: Owner::Object,
        offset: 0,
        scheme,
        data: data.iter().map(shard).collect(),
        used_bytes: vec![100; scheme.k()],
        stripes: vec![Stripe { code: CodeId::default(), members: (0..scheme.k()).collect(), parities }],
    }
}

pub fn object(key: &str, size_bytes: u64) -> Object {
    let spec = ObjectSpec::new(key, Plan::pairs("2+1".parse().unwrap()));
    Object { size_bytes, ..spec.empty_object(ContentId::random(&SystemPlatform)) }
}

/// One node for each letter, which names its host. A space begins the next zone, and with none there are no zones.
pub fn locations(hosts: &str) -> Vec<Location> {
    let zone = |number: usize| if hosts.contains(' ') { format!("z{number}") } else { String::new() };
    let named = hosts.split(' ').enumerate().flat_map(|(number, own)| own.chars().map(move |host| (host, number)));
    let location = |((host, number), index): ((char, usize), u8)| Location {
        node: node(index),
        host: host.to_string(),
        zone: zone(number),
        ..Default::default()
    };
    named.zip(0..).map(location).collect()
}

/// Those nodes, all up and with room.
pub fn candidates(hosts: &str) -> Candidates {
    let fleet = Arc::new(Fleet::new(locations(hosts), Level::Disk));
    let candidate = |own: &Location| Candidate { id: own.node, free_bytes: 1 << 30, ..Default::default() };
    Candidates::new(fleet.clone(), fleet.locations().iter().map(candidate))
}
