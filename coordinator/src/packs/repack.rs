//! Reads small objects, and writes them into one new pack.

use std::{
    cmp::Reverse,
    collections::{BTreeMap, BTreeSet},
    ops::Range,
    sync::Arc,
};

use bytes::Bytes;
use derive_new::new;
use futures::{StreamExt, stream};
use restripe_codes::{Plan, Scheme};
use restripe_common::{Error, Result};
use restripe_model::{
    ActiveRules, Cohort, ContentId, Extent, Object, Owner, PackLayout, is_data_of, is_small, manifest, plan_from,
};
use restripe_proto::{
    checksum::{BLOCK_BYTES, crc},
    v1,
};
use restripe_transfer::{GroupData, GroupWriter, Layouts, Unit};

use super::{layouts::LocalLayouts, moves::Mover};
use crate::{
    catalog::{Catalog, Located},
    garbage::{Collected, Collector},
    intents::Intents,
    membership::{Membership, Room},
    namespace::Puts,
    rework::Executor,
};

const CONCURRENT_READS: usize = 16;
/// Objects that lie this close together are read in one go, or some blocks would be fetched twice.
const MAX_GAP_BYTES: u64 = BLOCK_BYTES as u64;

/// What one repack did. Objects that are neither moved nor unreadable have changed meanwhile.
#[derive(Default)]
pub struct Repacked {
    /// As they were before.
    pub moved: Vec<Located>,
    pub unreadable: Vec<(Located, Error)>,
    /// The groups of objects that had their own.
    pub collected: Collected,
    /// The new pack, if it was begun.
    pub pack: Option<ContentId>,
    /// Why the new pack was not finished.
    pub failure: Option<Error>,
}

impl Repacked {
    /// Why some objects were not moved. A conflict means only that something has changed meanwhile.
    pub fn problems(&self) -> impl Iterator<Item = Error> {
        let unreadable =
            self.unreadable.iter().map(|(object, error)| error.clone().within(format!("{:?}", object.value().key)));
        self.failure.clone().into_iter().chain(unreadable)
    }
}

/// Sorts objects by the plan of a pack that would hold them at `code`.
pub fn by_plan<T: AsRef<Object>>(
    objects: Vec<T>,
    code: impl Fn(&Object) -> Scheme,
    cheap_repair: bool,
) -> Vec<(Plan, Vec<T>)> {
    let mut sorted: Vec<(Plan, Vec<T>)> = Vec::new();
    for object in objects {
        let plan = plan_from(&object.as_ref().plan, code(object.as_ref()), cheap_repair);
        match sorted.iter_mut().find(|(known, _)| *known == plan) {
            Some((_, alike)) => alike.push(object),
            None => sorted.push((plan, vec![object])),
        }
    }
    sorted
}

/// Sorts objects into those that may share a pack: they have the same plan, and the rules treat them alike.
pub fn by_cohort(objects: Vec<Located>, rules: &ActiveRules) -> impl Iterator<Item = (Plan, Vec<Located>)> + use<> {
    let mut cohorts: BTreeMap<Cohort, Vec<Located>> = BTreeMap::new();
    objects.into_iter().for_each(|object| cohorts.entry(rules.cohort(object.value())).or_default().push(object));
    cohorts.into_values().flat_map(|cohort| by_plan(cohort, Object::target_code, false))
}

/// Objects that are read in one go.
struct Run {
    content: ContentId,
    bytes: Range<u64>,
    objects: Vec<Located>,
}

fn runs(mut objects: Vec<Located>, max_gap: u64) -> Vec<Run> {
    objects.sort_by_key(|object| (object.value().stored_in(), object.value().stored_range().start));
    let mut runs: Vec<Run> = Vec::new();
    for object in objects {
        let (content, bytes) = (object.value().stored_in(), object.value().stored_range());
        match runs.last_mut().filter(|run| run.content == content && bytes.start <= run.bytes.end + max_gap) {
            Some(run) => {
                run.bytes.end = run.bytes.end.max(bytes.end);
                run.objects.push(object);
            }
            None => runs.push(Run { content, bytes, objects: vec![object] }),
        }
    }
    runs
}

/// Where objects go in a gathered pack, and its manifest, which still lacks their checksums.
fn lay_out<'a>(objects: impl Iterator<Item = &'a Object>, plan: &Plan) -> (PackLayout, v1::PackManifest) {
    // A field that is 0 is left out, so these stand in for the real values while the length is taken.
    let entry = |object: &Object| v1::pack_manifest::Entry {
        key: object.key.clone(),
        content: object.content.to_vec(),
        size_bytes: object.size_bytes as u32,
        offset: 1,
        checksum: 1,
        version: object.version.id.to_vec(),
    };
    let mut list = v1::PackManifest { entries: objects.map(entry).collect() };
    let sizes = Vec::from_iter(list.entries.iter().map(|entry| u64::from(entry.size_bytes)));
    let layout = PackLayout::new(manifest::encode(&list).len() as u64, &sizes, plan);
    list.entries.iter_mut().zip(&layout.offsets).for_each(|(entry, &offset)| entry.offset = offset as u32);
    (layout, list)
}

#[derive(new)]
pub struct Repacker {
    catalog: Arc<Catalog>,
    membership: Arc<Membership>,
    intents: Arc<Intents>,
    collector: Arc<Collector>,
    puts: Arc<Puts>,
    layouts: Arc<LocalLayouts>,
    mover: Arc<Mover>,
}

impl Repacker {
    /// What a repack reads, and how much it writes, when nothing fails.
    pub async fn estimate(&self, mut objects: Vec<Located>, plan: &Plan) -> Result<(Vec<v1::Transfer>, u64)> {
        objects.sort_by(|a, b| a.value().key.cmp(&b.value().key));
        let (layout, _) = lay_out(objects.iter().map(Located::value), plan);
        let shard_count = plan.group_width() / plan.written().k() * plan.written().n();
        let mut reads = Vec::new();
        for Run { content, mut bytes, .. } in runs(objects, MAX_GAP_BYTES) {
            // An object that has gone, or cannot be looked up, is not read.
            let page = self.layouts.groups_from(content, bytes.start).await;
            for group in page.iter().flat_map(|page| &page.groups) {
                while bytes.start < bytes.end.min(group.end()) {
                    let unit = Unit::first(group, bytes.clone(), |_| u64::MAX);
                    reads.extend(unit.transfers(group));
                    bytes.start += unit.size_bytes();
                }
            }
        }
        Ok((reads, (shard_count * plan.alpha()) as u64 * layout.subsymbol_bytes))
    }

    /// Moves objects, which must fit in one pack, into a new one. Leaves it to the caller to retire the old packs.
    pub async fn repack(&self, executor: &Arc<Executor>, objects: Vec<Located>, plan: &Plan) -> Repacked {
        self.read_and_write(executor, objects, plan, MAX_GAP_BYTES).await
    }

    /// The same, for objects between which there may be bytes that cannot be read.
    pub(super) async fn repack_around_losses(
        &self,
        executor: &Arc<Executor>,
        objects: Vec<Located>,
        plan: &Plan,
    ) -> Repacked {
        self.read_and_write(executor, objects, plan, 0).await
    }

    async fn read_and_write(
        &self,
        executor: &Arc<Executor>,
        objects: Vec<Located>,
        plan: &Plan,
        max_gap: u64,
    ) -> Repacked {
        assert!(objects.iter().all(|object| is_small(object.value().size_bytes)), "only small objects are packed");
        if let Err(error) = self.membership.require_nodes(plan.written(), Room::WithReserve).await {
            return Repacked { failure: Some(error), ..Repacked::default() };
        }
        let store = executor.content_store(self.layouts.clone());
        let read = async |run: Run| {
            executor.pacer.take(run.bytes.end - run.bytes.start).await;
            let bytes = match store.read(run.content, run.bytes.clone()).await {
                Ok(bytes) if run.objects[0].value().extent.is_none() => self.check_whole(run.content, bytes).await,
                bytes => bytes,
            };
            (bytes, run)
        };
        let (mut sound, mut unreadable) = (Vec::new(), Vec::new());
        let mut reads =
            stream::iter(Vec::from_iter(runs(objects, max_gap).into_iter().map(&read))).buffered(CONCURRENT_READS);
        while let Some((bytes, run)) = reads.next().await {
            for object in run.objects {
                match bytes
                    .as_ref()
                    .map_err(Error::clone)
                    .and_then(|bytes| cut_out(object.value(), run.bytes.start, bytes))
                {
                    Ok(own) => sound.push((object, own)),
                    // Shards that were rightly deleted, along with their objects, look lost.
                    Err(_) if object.has_changed(&self.catalog).await == Ok(true) => {}
                    Err(error) => unreadable.push((object, error)),
                }
            }
        }
        Repacked { unreadable, ..self.write(executor, sound, plan).await }
    }

    /// An object in no pack has no checksum of its own, and some of its bytes may have been decoded. A slip in that
    /// arithmetic must not outlast its shards.
    async fn check_whole(&self, content: ContentId, bytes: Bytes) -> Result<Bytes> {
        let mut offset = 0;
        while offset < bytes.len() as u64 {
            for group in self.layouts.groups_from(content, offset).await?.groups {
                if !is_data_of(&group, bytes.get(group.offset as usize..).unwrap_or_default()) {
                    return Err(Error::damaged("the bytes that were read do not fit its shards' fingerprints"));
                }
                offset = group.end();
            }
        }
        Ok(bytes)
    }

    /// The second half of a repack, for objects whose bytes are at hand.
    pub(super) async fn write(
        &self,
        executor: &Arc<Executor>,
        mut objects: Vec<(Located, Bytes)>,
        plan: &Plan,
    ) -> Repacked {
        // A walk meets a version twice if it is replaced on the way. Its later record is the one that counts.
        objects.sort_by_cached_key(|(own, _)| (own.value().name(), Reverse(own.object.revision)));
        objects.dedup_by_key(|(own, _)| own.value().name());
        let mut repacked = Repacked::default();
        if !objects.is_empty() {
            repacked.failure = self.write_and_move(executor, objects, plan, &mut repacked).await.err();
        }
        repacked
    }

    async fn write_and_move(
        &self,
        executor: &Arc<Executor>,
        objects: Vec<(Located, Bytes)>,
        plan: &Plan,
        Repacked { moved, collected, pack: begun, .. }: &mut Repacked,
    ) -> Result<()> {
        let (layout, mut list) = lay_out(objects.iter().map(|(object, _)| object.value()), plan);
        list.entries.iter_mut().zip(&objects).for_each(|(entry, (_, bytes))| entry.checksum = crc(bytes));
        let bytes = layout.fill(&manifest::encode(&list), objects.iter().map(|(_, bytes)| bytes));
        executor.pacer.take(layout.size_bytes * plan.written().n() as u64 / plan.written().k() as u64).await;

        let (pack, _) = self.puts.begin_pack(plan.clone(), Owner::GatheredPack, None).await?;
        *begun = Some(pack);
        let renewing = self.intents.keep_renewing(pack.into());
        let extent = |entry: &v1::pack_manifest::Entry| Extent {
            pack,
            offset: entry.offset.into(),
            checksum: entry.checksum,
            first_revision: None,
        };
        let moves = objects.into_iter().map(|(object, _)| object).zip(list.entries.iter().map(extent)).collect();
        let writer = GroupWriter::new(
            executor.content_store(self.layouts.clone()),
            pack.to_vec(),
            plan.written(),
            Arc::new(drop),
        );
        let outcome = match writer.store(GroupData::of_pack(&layout, bytes)).await {
            Ok(()) => self.mover.move_all((pack, layout.size_bytes), moves, moved, collected).await,
            Err(error) => Err(error),
        };
        drop(renewing);
        if moved.is_empty() {
            // Whichever of the two it has become. If these fail, it expires or the next compaction finds it.
            self.puts.abort(pack).await.ok();
            self.collector.retire_if_empty(pack).await.ok();
        }
        outcome
    }

    /// Deletes those of the objects' old packs that are now empty.
    pub async fn retire_packs_of(&self, moved: &[Located]) -> Result<Collected> {
        let packs: BTreeSet<ContentId> = moved.iter().filter_map(|from| Some(from.value().extent?.pack)).collect();
        self.collector.retire_empty(packs).await
    }
}

/// An object's bytes, from those of its content that begin at `start`.
fn cut_out(object: &Object, start: u64, bytes: &Bytes) -> Result<Bytes> {
    let Range { start: first, end } = object.stored_range();
    let own = bytes.slice((first - start) as usize..(end - start) as usize);
    object.extent.map_or(Ok(()), |extent| extent.check(&own)).map(|()| own)
}
