//! Looks straight into the catalog and the disks, because a later repair would hide a passing loss from users.

use std::collections::BTreeSet;

use futures::FutureExt;
use prost::Message;
use restripe_coordinator::{engine::Entry, record};
use restripe_model::Group;
use restripe_proto::v1;

use crate::{
    machine::{Verdict, World},
    user::path_of,
};

/// The entries under a prefix. There are none while the catalog's machine is down.
pub fn entries(world: &World, prefix: &[u8]) -> Vec<Entry> {
    let keys = prefix.to_vec()..[prefix, &[0xff; 20]].concat();
    match world.redb.lock().as_ref().and_then(|redb| redb.upgrade()) {
        Some(redb) => redb.range(keys, 1000).now_or_never().unwrap().unwrap_or_default(),
        None => world.etcd.lock().store.entries(keys, 1000),
    }
}

/// Those of them that are not damaged.
pub fn records<T: Message + Default>(world: &World, prefix: &[u8]) -> Vec<T> {
    let decode = |entry: &Entry| Some(T::decode(&*record::body(&entry.key, &entry.value).ok()?).unwrap());
    entries(world, prefix).iter().filter_map(decode).collect()
}

pub fn paths_in(group: &v1::Group) -> Vec<String> {
    Group::parse(group).unwrap().shards().map(path_of).collect()
}

pub fn groups_of(world: &World, object: &v1::Object) -> Vec<v1::Group> {
    records(world, &[b"group/", stored_in(object)].concat())
}

fn stored_in(object: &v1::Object) -> &[u8] {
    object.extent.as_ref().map_or(&object.content, |extent| &extent.pack)
}

/// The current objects, and all other versions.
fn objects(world: &World) -> Vec<v1::Object> {
    [records(world, b"object/"), records(world, b"version/")].concat()
}

/// The files that the visible objects need.
pub fn needed_paths(world: &World) -> BTreeSet<String> {
    objects(world).iter().flat_map(|object| groups_of(world, object)).flat_map(|group| paths_in(&group)).collect()
}

/// Neither a catalog that has gone back is served, nor one whose past a recovery is replaying.
pub fn is_served(world: &World) -> bool {
    let is_loading = records::<v1::ClusterRecord>(world, b"cluster").iter().any(|cluster| cluster.restoring);
    !is_loading && !world.model.lock().is_catalog_lost()
}

/// At every moment, each shard of each visible object is on a disk, unless the simulation took it away.
pub fn inspect(world: &World) -> Verdict {
    if !is_served(world) {
        return Ok(());
    }
    let mut seen = BTreeSet::new();
    for object in objects(world) {
        if !seen.insert(stored_in(&object).to_vec()) {
            continue;
        }
        let content = records::<v1::Content>(world, &[b"content/", stored_in(&object)].concat()).pop();
        let size_bytes = if object.size_bytes == 0 { Some(0) } else { content.map(|content| content.size_bytes) };
        let groups = groups_of(world, &object);
        let inline =
            records::<v1::InlinePack>(world, &[b"inline/", stored_in(&object)].concat()).pop().unwrap_or_default();
        if Some(groups.iter().flat_map(|group| &group.used_bytes).sum::<u64>() + inline.data.len() as u64) != size_bytes
        {
            return Err(format!("a group of {} is lost while the catalog names it", object.key));
        }
        for path in groups.iter().flat_map(paths_in) {
            let is_excused = || world.sabotaged.lock().contains(&path) || world.outdated.lock().contains(&path);
            if !world.drives.values().any(|drive| drive.has(&path)) && !is_excused() {
                return Err(format!("{path} of {} is lost while the catalog names it", object.key));
            }
        }
    }
    Ok(())
}
