//! Saves the small objects of stripes that are lost, by copying them into new packs.
//!
//! After a restore, such a stripe may only have been compacted away, and its objects are then in packs that the
//! catalog does not know. Those are copied and not adopted, because files that no record names may be deleted at any
//! moment. And in a pack that really is lost, the objects on its remaining data shards can still be read.

use std::{collections::BTreeSet, sync::Arc};

use bytes::Bytes;
use derive_new::new;
use restripe_common::Result;
use restripe_model::{ContentId, Group, Object, Stripe, VersionId, Which};
use restripe_proto::{checksum::crc, v1::check_request::Depth};
use restripe_transfer::Unit;

use super::{Repacked, Repacker, by_plan, strays::stray_packs};
use crate::{
    catalog::{Catalog, Located, contents, members},
    garbage::Collector,
    membership::{Membership, inspect::Findings},
    rework::Executor,
};

struct Found(Located, Bytes);

impl AsRef<Object> for Found {
    fn as_ref(&self) -> &Object {
        self.0.value()
    }
}

/// Whether each of an object's bytes is in a sound shard, or in a stripe that can be decoded.
fn is_readable(object: &Object, pack: &Group, findings: &Findings, lost: &[&Stripe]) -> bool {
    let mut bytes = object.stored_range();
    while !bytes.is_empty() && bytes.end <= pack.end() {
        let unit = Unit::first(pack, bytes.clone(), |_| u64::MAX);
        let shards = pack.shards_of(unit.stripe);
        if lost.contains(&unit.stripe)
            && !unit.wanted.iter().all(|wanted| findings.is_sound(&shards[wanted.slot.shard]))
        {
            return false;
        }
        bytes.start += unit.size_bytes();
    }
    bytes.is_empty()
}

#[derive(new)]
pub struct Rescuer {
    catalog: Arc<Catalog>,
    membership: Arc<Membership>,
    collector: Arc<Collector>,
    repacker: Arc<Repacker>,
}

impl Rescuer {
    /// Looks in unknown packs for the objects whose bytes the catalog has in one of `lost`.
    pub async fn find_moved(
        &self,
        executor: &Arc<Executor>,
        lost: &BTreeSet<ContentId>,
        on_repack: impl Fn(&Repacked),
    ) -> Result<()> {
        for mut stray in stray_packs(&self.catalog, &self.membership, &executor.peers).await? {
            let manifest =
                stray.manifest(&executor.peers).await.inspect_err(|error| tracing::debug!(%error, "no manifest"));
            let mut found = Vec::new();
            for entry in manifest.unwrap_or_default().entries {
                let is_lost = |object: &Located| {
                    let Object { content, size_bytes, .. } = object.value();
                    (content.as_ref(), *size_bytes) == (&entry.content[..], entry.size_bytes.into())
                        && lost.contains(&object.value().stored_in())
                };
                let which = Which::Id(VersionId::parse(&entry.version).unwrap_or_default());
                let Some(object) =
                    contents::locate(&self.catalog, &entry.key, which).await.ok().flatten().filter(is_lost)
                else {
                    continue;
                };
                let start = u64::from(entry.offset);
                let bytes = stray.read(&executor.peers, start..start + object.value().size_bytes).await;
                found.extend(bytes.ok().filter(|bytes| crc(bytes) == entry.checksum).map(|bytes| Found(object, bytes)));
            }
            for (plan, found) in by_plan(found, Object::target_code, false) {
                let objects = found.into_iter().map(|Found(object, bytes)| (object, bytes)).collect();
                on_repack(&self.repacker.write(executor, objects, &plan).await);
            }
        }
        Ok(())
    }

    /// Moves what can still be read out of a pack with a lost stripe, and deletes the pack if that empties it.
    pub async fn evacuate(
        &self,
        executor: &Arc<Executor>,
        id: ContentId,
        pack: &Group,
        on_repack: impl Fn(&Repacked),
    ) -> Result<()> {
        let findings = self.membership.inspect(&executor.peers, pack.shards().copied().collect(), Depth::Header).await;
        let mut readable = members::locate_remaining(&self.catalog, id).await?;
        let lost = findings.lost_stripes(&self.catalog, pack).await?;
        readable.retain(|member| is_readable(member.value(), pack, &findings, &lost));
        for (plan, objects) in by_plan(readable, Object::target_code, false) {
            on_repack(&self.repacker.repack_around_losses(executor, objects, &plan).await);
        }
        self.collector.retire_if_empty(id).await.map(drop)
    }
}
