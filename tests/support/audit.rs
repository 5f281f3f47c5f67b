//! Checks stored shards against a fresh encoding. Ordinary reads never touch parity, so they prove little.

use std::collections::BTreeSet;

use restripe_codes::{Code, Selection, Slot};
use restripe_model::{Group, Object, Shard};
use restripe_proto::v1;
use restripe_transfer::rpc::Coordinators;

async fn find(coordinators: &Coordinators, key: &str) -> Object {
    let request = v1::StatRequest { key: key.to_owned() };
    Object::parse(coordinators.call(request, async |mut at, request| at.stat(request).await).await.unwrap()).unwrap()
}

/// The object's groups, or its pack's.
pub async fn groups(coordinators: &Coordinators, key: &str) -> Vec<Group> {
    let object = find(coordinators, key).await;
    let mut groups: Vec<Group> = Vec::new();
    while let offset = groups.last().map_or(0, Group::end)
        && offset < object.size_bytes
    {
        let request = v1::ListGroupsRequest { content: object.stored_in().to_vec(), offset, reads_packs: true };
        let page = coordinators.call(request, async |mut at, request| at.list_groups(request).await).await.unwrap();
        assert!(!page.groups.is_empty(), "{key} has no group at {offset}");
        groups.extend(page.groups.iter().map(|group| Group::parse(group).unwrap()));
    }
    groups
}

/// Returns the object's bytes as its data shards hold them, and all its shards. `file` reads a shard's file.
pub async fn audit(coordinators: &Coordinators, key: &str, file: impl Fn(&Shard) -> Vec<u8>) -> (Vec<u8>, Vec<Shard>) {
    let payload = |shard: &Shard| {
        let mut bytes = file(shard);
        bytes.split_off(bytes.len().checked_sub(shard.size_bytes() as usize).expect("a shard is cut short"))
    };
    let (mut bytes, mut all, mut proved) = (Vec::new(), Vec::new(), BTreeSet::new());
    for group in groups(coordinators, key).await {
        group
            .data
            .iter()
            .zip(&group.used_bytes)
            .for_each(|(shard, &used)| bytes.extend(&payload(shard)[..used as usize]));
        for stripe in &group.stripes {
            let request = v1::Id { id: stripe.code.to_vec() };
            let matrix = coordinators.call(request, async |mut at, request| at.get_code(request).await).await.unwrap();
            let (code, shards) = (Code::from_bytes(&matrix.stored).unwrap(), group.shards_of(stripe));
            let stored: Vec<Vec<u8>> = shards.iter().map(payload).collect();
            let fresh = code.encoder().apply(|slot| &stored[slot.shard], code.alpha());
            // A local parity is only as long as its run, and the rest of each subsymbol counts as zeros.
            let widen = |parity: &Vec<u8>| {
                let (own, all) = (parity.len() / code.alpha(), fresh[0].len() / code.alpha());
                parity.chunks(own).flat_map(|subsymbol| [subsymbol, &vec![0; all - own]].concat()).collect::<Vec<u8>>()
            };
            assert!(
                stored[code.k()..].iter().map(widen).eq(fresh.iter().cloned()),
                "{key} has a parity that is not the code of its data"
            );
            let nodes: BTreeSet<_> = shards.iter().map(|shard| shard.node).collect();
            assert_eq!(nodes.len(), shards.len(), "{key} has two shards of a stripe on one node");
            if proved.insert(stripe.code) {
                assert_mds(&code);
            }
        }
        all.extend(group.shards().copied());
    }
    if let object @ Object { extent: Some(extent), .. } = find(coordinators, key).await {
        bytes = bytes[extent.offset as usize..][..object.size_bytes as usize].to_vec();
    }
    (bytes, all)
}

/// Every loss that the code promises to survive, or an even sample where there are many. The codes crate tries them all.
fn assert_mds(code: &Code) {
    let extend = |lost: Vec<usize>| {
        (lost.last().map_or(0, |last| last + 1)..code.scheme().n()).map(move |next| [&lost[..], &[next]].concat())
    };
    let thin = |patterns: Vec<Vec<usize>>| patterns.iter().step_by(patterns.len() / 250 + 1).cloned().collect();
    let patterns = (0..code.scheme().tolerance())
        .fold(vec![vec![]], |partial, _| thin(partial.into_iter().flat_map(extend).collect()));
    for lost in patterns {
        let wanted: Vec<_> =
            lost.iter().map(|&shard| Selection::whole(Slot { stripe: 0, shard }, code.alpha())).collect();
        assert!(code.decoder(&wanted, &lost).is_ok(), "{} does not survive the loss of {lost:?}", code.scheme());
    }
}
