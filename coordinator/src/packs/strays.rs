//! Reads gathered packs that the catalog does not know, as after a restore.
//!
//! The ids of their data shards say which belong together and in what order, and each pack begins with a manifest.

use std::{
    collections::{BTreeMap, BTreeSet, btree_map},
    future::ready,
    ops::Range,
};

use bytes::Bytes;
use futures::TryStreamExt;
use restripe_common::{Error, Result, timeouts, timeouts::in_time};
use restripe_model::{PackPrefix, Shard, manifest};
use restripe_proto::v1;
use restripe_transfer::{Peers, Read, Shards, slice_bytes};

use crate::{
    catalog::{Catalog, keys},
    membership::{Membership, inspect::ShardFile},
};

/// The data shards of a pack that the catalog cannot vouch for, by index. A shard may have several copies.
#[derive(Default)]
pub struct StrayPack {
    files: BTreeMap<usize, Vec<ShardFile>>,
    loaded: BTreeMap<usize, Result<Vec<u8>>>,
}

impl StrayPack {
    pub async fn read(&mut self, peers: &Peers, range: Range<u64>) -> Result<Bytes> {
        let shard_bytes = self.files.values().flatten().map(|file| file.size_bytes).next().unwrap_or(0).max(1);
        let mut bytes = Vec::new();
        for index in range.start / shard_bytes..range.end.div_ceil(shard_bytes) {
            let (start, index) = (index * shard_bytes, index as usize);
            if let btree_map::Entry::Vacant(vacant) = self.loaded.entry(index) {
                vacant.insert(load_any(peers, self.files.get(&index).map_or(&[], Vec::as_slice)).await);
            }
            let within = range.start.saturating_sub(start) as usize..(range.end - start).min(shard_bytes) as usize;
            let wanted = self.loaded[&index].as_ref().map_err(Error::clone)?.get(within);
            bytes.extend_from_slice(wanted.ok_or_else(|| Error::damaged("the pack's shards differ in length"))?);
        }
        Ok(bytes.into())
    }

    pub async fn manifest(&mut self, peers: &Peers) -> Result<v1::PackManifest> {
        let length = manifest::length(&self.read(peers, 0..manifest::HEADER_BYTES).await?)?;
        manifest::decode(&self.read(peers, 0..length).await?)
    }
}

async fn load_any(peers: &Peers, copies: &[ShardFile]) -> Result<Vec<u8>> {
    let mut loaded = Err(Error::not_found("a data shard of the pack is missing"));
    for file in copies {
        if loaded.is_err() {
            loaded = in_time(timeouts::STRAY_SHARD, load(peers, file)).await;
        }
    }
    loaded
}

async fn load(peers: &Peers, file: &ShardFile) -> Result<Vec<u8>> {
    let request = v1::ShardFile { id: file.id.to_vec(), size_bytes: file.size_bytes };
    let shard = Shard::parse(peers.node(file.node)?.describe(request).await?.get_ref())?;
    let (whole, step) = (Read::whole(shard), slice_bytes(shard.alpha, shard.alpha, None));
    let slices: Vec<v1::Slice> = peers.read(&whole, 0..shard.subsymbol_bytes, step).await?.try_collect().await?;
    let subsymbol = |index: usize| slices.iter().filter_map(move |slice| slice.pieces.get(index)).flatten().copied();
    Ok((0..shard.alpha).flat_map(subsymbol).collect())
}

/// A pack that was finished when the catalog last knew of it holds no object that the catalog has elsewhere.
pub async fn stray_packs(catalog: &Catalog, membership: &Membership, peers: &Peers) -> Result<Vec<StrayPack>> {
    let packs = catalog.scan(keys::CONTENTS.all()).try_filter(|content| ready(content.value.is_pack));
    let packs = packs.map_ok(|pack| pack.value.id.prefix());
    let mut finished: BTreeSet<PackPrefix> = packs.try_collect().await?;
    for pack in catalog.all(keys::FILLING).await?.iter().filter_map(|filling| keys::pack_of(&filling.key)) {
        finished.remove(&pack.prefix());
    }
    let mut strays: BTreeMap<PackPrefix, StrayPack> = BTreeMap::new();
    for node in membership.table().nodes_up() {
        let note = |file: ShardFile| {
            if let Some((pack, index)) = file.id.place_in_gathered_pack().filter(|(pack, _)| !finished.contains(pack)) {
                strays.entry(pack).or_default().files.entry(index).or_default().push(file);
            }
        };
        if let Err(error) = membership.list_files(peers, node, note).await {
            tracing::warn!(%node, %error, "cannot list a node's shards");
        }
    }
    Ok(strays.into_values().collect())
}
