//! Looks straight into the catalog and the disks, because a later repair would hide a passing loss from users.

use futures::FutureExt;
use prost::Message;
use restripe_coordinator::engine::Engine;
use restripe_proto::v1;
use restripe_transfer::Group;

use crate::{
    machine::World,
    user::{Verdict, path_of},
};

/// Nothing, while the catalog's machine is down.
fn values(catalog: &dyn Engine, prefix: &[u8]) -> Vec<Vec<u8>> {
    let entries = catalog.range(prefix.to_vec()..[prefix, &[0xff]].concat(), 1000).now_or_never().unwrap();
    entries.unwrap_or_default().into_iter().map(|entry| entry.value[1..].to_vec()).collect()
}

/// At every moment, each shard of each visible object is on a disk, unless the simulation took it away.
pub fn inspect(world: &World) -> Verdict {
    let Some(catalog) = world.catalog.lock().as_ref().and_then(|catalog| catalog.upgrade()) else { return Ok(()) };
    for object in values(&*catalog, b"object/").iter().map(|value| v1::Object::decode(&value[..]).unwrap()) {
        for group in values(&*catalog, &[b"group/", &object.content[..]].concat()) {
            for path in Group::parse(&v1::Group::decode(&group[..]).unwrap()).unwrap().shards().map(path_of) {
                if !world.drives.values().any(|drive| drive.has(&path)) && !world.sabotaged.lock().contains(&path) {
                    return Err(format!("{path} of {} is lost while the catalog names it", object.key));
                }
            }
        }
    }
    Ok(())
}
