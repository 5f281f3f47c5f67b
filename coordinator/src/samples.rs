//! Records for unit tests.

use restripe_codes::{Plan, Scheme};
use restripe_common::SystemPlatform;
use restripe_model::{CodeId, ContentId, Group, NodeId, Object, ObjectSpec, Owner, Shard, ShardId, Stripe};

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
    let spec =
        ObjectSpec { key: key.to_owned(), plan: Plan::pairs("2+1".parse().unwrap()), attributes: Default::default() };
    Object { size_bytes, ..spec.empty_object(ContentId::random(&SystemPlatform)) }
}
