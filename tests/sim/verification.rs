//! What must hold once every fault is over: nothing is lost, and upkeep makes the cluster spotless.

use std::collections::BTreeSet;

use bytes::Bytes;
use restripe_client::{Error, ErrorKind, NodeStatus};
use restripe_model::Shard;
use restripe_node::Disk;
use restripe_proto::v1;

use crate::{
    audit, inspector,
    machine::Verdict,
    settings::Setting,
    user::{User, ensure, eventually, path_of},
};

pub const BAD_NODE: &str = "node-0";

/// What the faults may have left behind.
#[derive(Clone, Copy, PartialEq)]
pub enum Aftermath {
    /// Nothing that the cluster does not clear up by itself.
    Clean,
    /// Shards that [`BAD_NODE`] or a mount has lost, an old catalog, and shards that it does not know.
    Storm,
}

fn failed(error: Error) -> String {
    format!("upkeep failed: {error}")
}

fn machine_of<'a>(nodes: &'a [NodeStatus], shard: &Shard) -> Option<&'a str> {
    Some(nodes.iter().find(|node| node.id == shard.node.to_string())?.address.trim_end_matches(":1"))
}

impl User {
    pub async fn verify(&self, aftermath: Aftermath) -> Verdict {
        let world = &self.machine.world;
        self.wait_for_calm().await?;
        if aftermath == Aftermath::Storm {
            self.tidy_up().await?;
        }
        self.verify_histories().await?;
        let (keys, mut objects) = (world.model.lock().keys(), Vec::new());
        for key in keys {
            if let Some(setting) = Setting::named(&key) {
                self.look_up(setting).await?.map_err(failed)?;
                continue;
            }
            match self.get(&key).await? {
                Ok(value) => objects.extend(value.map(|bytes| (key, bytes))),
                Err(_) if world.model.lock().may_be_lost(&key) => self.delete(&key).await.map_err(failed)?,
                Err(error) => return Err(format!("{key} is lost: {error}")),
            }
        }
        if world.setup.compact_every.is_some() || !inspector::entries(world, b"inline/").is_empty() {
            // So that no compaction or flush in the background moves objects while their files are looked at.
            self.finish(self.client.gc()).await.map_err(failed)?;
            self.wait_for_calm().await?;
        }
        let nodes = self.client.status().await.map_err(failed)?.nodes;
        for (key, _) in &objects {
            self.check_files(key, &nodes, aftermath).await?;
        }

        for upload in self.uploads().await.map_err(failed)? {
            match self.client.abort_upload(&upload).await {
                // The call is repeated if the catalog's server restarts, and then finds its own work done.
                Err(error) if error.kind() == ErrorKind::NotFound => {}
                outcome => outcome.map_err(failed)?,
            }
        }
        self.finish(self.client.scrub(None)).await.map_err(failed)?;
        self.finish(self.client.repair(None)).await.map_err(failed)?;
        self.wait_for_calm().await?;
        let again = self.finish(self.client.repair(None)).await.map_err(failed)?;
        ensure(again.upkeep.rebuilt_shards == 0, "a second repair found work".to_owned())?;
        self.check_shards(&objects, &nodes, aftermath).await?;
        self.check_copies().await?;
        eventually("no stripe is narrow or misplaced", async || {
            self.finish(self.client.repair(None)).await.ok();
            self.client.status().await.is_ok_and(|status| status.narrowed_stripes + status.misplaced_stripes == 0)
        })
        .await
    }

    /// In time the copies of the catalog are sound, and no two are in one zone.
    async fn check_copies(&self) -> Verdict {
        let are_sound = async || {
            let Ok(status) = self.client.full_status().await else { return false };
            let holders = status.nodes.iter().filter(|node| status.catalog_copies.contains(&node.address));
            let zones = BTreeSet::from_iter(holders.map(|node| &node.zone));
            let wanted = status.catalog_copies.len().min(self.machine.world.setup.zones).max(1);
            self.machine.note(format!("copies: {:?} {:?}", status.catalog_copies, status.warnings));
            status.damaged_copies == 0 && zones.len() == wanted
        };
        eventually("the copies are sound and spread out", are_sound).await
    }

    /// Does what the manual asks of an operator after drains, new disks and restores.
    async fn tidy_up(&self) -> Verdict {
        self.client.buckets().await.map_err(|error| format!("the catalog is lost: {error}"))?;
        self.keep_the_catalog().await.map_err(failed)?;
        for node in self.client.status().await.map_err(failed)?.nodes.iter().filter(|node| node.up && node.draining) {
            self.client.undrain(&node.id).await.map_err(failed)?;
        }
        if !self.machine.world.outdated.lock().is_empty() {
            // It fails if objects that were overwritten since the backup are lost.
            self.finish(self.client.repair(None)).await.ok();
        }
        Ok(())
    }

    async fn check_files(&self, key: &str, nodes: &[NodeStatus], aftermath: Aftermath) -> Verdict {
        let world = &self.machine.world;
        let is_sound = |shard: &Shard| {
            let (path, machine) = (path_of(shard), machine_of(nodes, shard));
            let is_excused = machine == Some(BAD_NODE)
                || world.sabotaged.lock().contains(&path)
                || world.outdated.lock().contains(&path);
            let file = machine.and_then(|machine| world.drives[machine].mount().open(&path).ok());
            (is_excused && aftermath == Aftermath::Storm)
                || file.is_some_and(|file| restripe_node::check_file(file).is_ok())
        };
        match self.shards(key).await.into_iter().find(|shard| !is_sound(shard)) {
            // An automatic repair may just have retired it.
            Some(shard) => {
                ensure(!self.shards(key).await.contains(&shard), format!("a shard of {key} is lost on a sound disk"))
            }
            None => Ok(()),
        }
    }

    /// Every shard equals a fresh encoding, and in time the disks hold nothing else.
    async fn check_shards(&self, objects: &[(String, Bytes)], nodes: &[NodeStatus], aftermath: Aftermath) -> Verdict {
        let world = &self.machine.world;
        for (key, bytes) in objects {
            let file =
                |shard: &Shard| world.drives[machine_of(nodes, shard).unwrap()].contents(&path_of(shard)).unwrap();
            let (stored, _) = audit::audit(self.client.coordinators(), key, file).await;
            ensure(stored == *bytes, format!("the data shards of {key} are wrong"))?;
        }
        // The expiry of an intent is when a wrong one would do its harm.
        eventually("no write is in progress", async || inspector::records::<v1::Intent>(world, b"intent/").is_empty())
            .await?;
        let is_clean = async || {
            // A write can land after both its collection and a restart of its node, and is then unknown.
            let is_collected = aftermath == Aftermath::Clean || self.finish(self.client.gc_unknown()).await.is_ok();
            let mut paths = Vec::from_iter(world.drives.values().flat_map(|drive| drive.shards()));
            paths.sort();
            is_collected && paths == Vec::from_iter(inspector::needed_paths(world))
        };
        eventually("the garbage is gone", is_clean).await
    }
}
