//! Many small objects at once.

use std::{collections::BTreeMap, sync::Arc};

use futures::{StreamExt, future::join_all, stream};
use restripe_client::{Error, Job};
use restripe_model::{Object, ObjectSpec, PackLayout, plan_for};
use restripe_transfer::{ContentStore, GroupData, GroupWriter, Peers, RemoteLayouts};

use super::{Cluster, MIB, code, random_bytes, written_at};

pub type Objects = BTreeMap<String, Vec<u8>>;

/// Their keys are the prefix and four digits.
pub fn small_objects(prefix: &str, count: usize, length: usize) -> Objects {
    let seed = |index: usize| (prefix.bytes().map(usize::from).sum::<usize>() << 16 | index) as u64;
    (0..count).map(|index| (format!("{prefix}{index:04}"), random_bytes(length, seed(index)))).collect()
}

impl Cluster {
    /// On the test's one thread, all are queued before any is written.
    pub async fn put_together(&self, objects: &Objects, codes: &str) {
        let options = written_at(codes, 4 * MIB);
        let puts = objects.iter().map(|(key, bytes)| self.client.put_bytes(key, bytes.clone(), &options));
        join_all(puts).await.into_iter().for_each(|stored| _ = stored.unwrap());
    }

    /// As the gateway stores a small object.
    pub async fn put_inline(&self, key: &str, bytes: &[u8], at: &str) -> Result<Object, Error> {
        let spec = ObjectSpec::new(key, plan_for(code(at), &[], false)?);
        self.client
            .stage_object(spec, bytes, bytes.len() as u64, Default::default())
            .await?
            .commit(Default::default())
            .await
    }

    pub async fn put_all_inline(&self, objects: &Objects, at: &str) {
        let puts = objects.iter().map(|(key, bytes)| self.put_inline(key, bytes, at));
        join_all(puts).await.into_iter().for_each(|stored| _ = stored.unwrap());
    }

    pub async fn assert_all_read(&self, objects: &Objects) {
        stream::iter(objects).for_each_concurrent(8, |(key, bytes)| self.assert_reads(key, bytes)).await;
    }

    /// `is_kept` is given each object's place in the order of the keys.
    pub async fn delete_unless(&self, objects: &mut Objects, is_kept: impl Fn(usize) -> bool) {
        let doomed: Vec<String> =
            objects.keys().enumerate().filter(|(index, _)| !is_kept(*index)).map(|(_, key)| key.clone()).collect();
        stream::iter(&doomed).for_each_concurrent(32, async |key| _ = self.client.delete(key).await.unwrap()).await;
        objects.retain(|key, _| !doomed.contains(key));
    }

    pub async fn gc(&self) -> Job {
        self.finish(self.client.gc()).await.unwrap()
    }

    /// The payload of every shard file.
    pub fn stored_bytes(&self) -> u64 {
        let size =
            |path: &std::path::PathBuf| path.to_str()?.strip_suffix(".shard")?.rsplit('.').next()?.parse::<u64>().ok();
        self.files().values().filter_map(size).sum()
    }

    /// Writes the group of a 1+1 pack that has been begun.
    pub async fn write_pack(&self, pack: &[u8], bytes: &'static [u8]) {
        let peers = Peers::new(self.dialer.clone());
        let store = ContentStore::new(Arc::new(RemoteLayouts::new(self.rpc.clone(), peers.clone())), &peers);
        let layout = PackLayout::new(0, &[bytes.len() as u64], &plan_for(code("1+1"), &[], false).unwrap());
        let writer = GroupWriter::new(Arc::new(store), pack.into(), code("1+1"), Arc::new(drop));
        writer.store(GroupData::of_pack(&layout, bytes.into())).await.unwrap();
    }
}
