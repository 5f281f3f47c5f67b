//! What each bucket holds, kept up to date by the transactions that change it.
//!
//! One counter for a bucket would make all its writers conflict. So each transaction adds a record of its own, with
//! what it has changed, and a bucket's usage is the sum of its records:
//!
//! ```text
//! usage/films/3f..   41 objects, 9 GiB
//! usage/films/a2..   +1 object, +80 MiB     a put
//! usage/films/c0..   -1 object, -2 GiB      a delete
//! ```
//!
//! Now and then they are *folded* into one, which no writer notices. A *recount* puts the sums right where records of
//! objects have come or gone in any other way: in an earlier release, or through damage.

use std::collections::{BTreeMap, BTreeSet};

use futures::{StreamExt, TryStreamExt, future::ready, stream::BoxStream};
use restripe_common::Result;
use restripe_model::{Object, bucket_of, limits};
use restripe_proto::v1::{self, Usage};

use super::{Catalog, Key, KeyRange, Stored, Transaction, keys, scan};

/// A bucket is folded after one in so many of its changes, at random, so that nothing has to count them.
const FOLD_EVERY: u128 = 16;
/// One place in a transaction is kept for the sum, or for the mark.
const BATCH: usize = Transaction::MAX_OPERATIONS - 1;

fn add(sum: &mut Usage, more: &Usage, sign: i64) {
    sum.objects += sign * more.objects;
    sum.object_bytes += sign * more.object_bytes;
    sum.noncurrent_versions += sign * more.noncurrent_versions;
    sum.noncurrent_bytes += sign * more.noncurrent_bytes;
    sum.uploads += sign * more.uploads;
    sum.upload_bytes += sign * more.upload_bytes;
}

/// What a quota caps.
pub fn total_bytes(usage: &Usage) -> i64 {
    usage.object_bytes + usage.noncurrent_bytes + usage.upload_bytes
}

/// Usage, or a change in it, by bucket. Keys that are in no bucket which S3 can name are left out.
#[derive(Default)]
pub struct Counts(pub BTreeMap<String, Usage>);

impl Counts {
    /// In each of these, `sign` is 1 for what comes and -1 for what goes.
    fn add(&mut self, bucket: Option<&str>, usage: &Usage, sign: i64) {
        let Some(bucket) = bucket.filter(|name| limits::is_s3_bucket(name)) else { return };
        let sum = self.0.entry(bucket.to_owned()).or_default();
        add(sum, usage, sign);
        if *sum == Usage::default() {
            self.0.remove(bucket);
        }
    }

    /// For a version or a part that is filed under `record`.
    pub fn count_object(&mut self, record: &[u8], object: &Object, sign: i64) {
        let (bytes, none) = (object.plain_bytes() as i64, Usage::default());
        let usage = match () {
            () if object.version.is_marker => none,
            () if keys::PARTS.holds(record) => Usage { upload_bytes: bytes, ..none },
            () if keys::OBJECTS.holds(record) => Usage { objects: 1, object_bytes: bytes, ..none },
            () => Usage { noncurrent_versions: 1, noncurrent_bytes: bytes, ..none },
        };
        self.add(bucket_of(&object.key), &usage, sign);
    }

    pub fn of_upload(key: &str, sign: i64) -> Self {
        let mut counts = Self::default();
        counts.add(bucket_of(key), &Usage { uploads: 1, ..Usage::default() }, sign);
        counts
    }

    pub fn extend(&mut self, more: &Self) {
        more.0.iter().for_each(|(bucket, usage)| self.add(Some(bucket), usage, 1));
    }

    pub fn bytes_in(&self, bucket: &str) -> i64 {
        self.0.get(bucket).map_or(0, total_bytes)
    }

    /// The writes that record these changes, one for each bucket. They expect nothing, so they must go with the change.
    pub fn writes(&self, catalog: &Catalog) -> Transaction {
        self.0.iter().fold(Transaction::default(), |change, (bucket, usage)| {
            let id = catalog.platform.random();
            if id.is_multiple_of(FOLD_EVERY) {
                catalog.unfolded.lock().insert(bucket.clone());
            }
            change.put(&record(bucket, id), usage)
        })
    }
}

fn record(bucket: &str, id: u128) -> Key<Usage> {
    keys::USAGE.key(format!("{bucket}/{id:032x}"))
}

fn records_of(bucket: &str) -> KeyRange<Usage> {
    keys::USAGE.under(format!("{bucket}/"))
}

fn bucket_in(record: &Stored<Usage>) -> Option<&str> {
    bucket_of(str::from_utf8(&record.key[keys::USAGE.prefix.len()..]).ok()?)
}

async fn sum(mut records: BoxStream<'_, Result<Stored<Usage>>>, sign: i64) -> Result<Counts> {
    let mut counts = Counts::default();
    while let Some(record) = records.try_next().await? {
        counts.add(bucket_in(&record), &record.value, sign);
    }
    Ok(counts)
}

/// At one moment, since a fold moves the counts from one record to another.
pub async fn used_bytes(catalog: &Catalog, bucket: &str) -> Result<i64> {
    Ok(sum(scan::records(catalog.snapshot().await?, records_of(bucket)), 1).await?.bytes_in(bucket))
}

/// Every bucket that has a record or holds anything, without its `stored_bytes`.
pub async fn list(catalog: &Catalog) -> Result<Vec<v1::BucketUsage>> {
    let (view, mut all) = (catalog.snapshot().await?, BTreeMap::new());
    let is_provisional = needs_recount(catalog).await?;
    let blank = |name: &str| v1::BucketUsage { name: name.to_owned(), is_provisional, ..Default::default() };
    for (name, usage) in sum(scan::records(view.clone(), keys::USAGE.all()), 1).await?.0 {
        all.insert(name.clone(), v1::BucketUsage { usage: Some(usage), ..blank(&name) });
    }
    let mut buckets =
        scan::records(view, keys::BUCKETS.all()).try_filter(|own| ready(limits::is_s3_bucket(&own.value.name)));
    while let Some(Stored { value: bucket, .. }) = buckets.try_next().await? {
        all.entry(bucket.name.clone()).or_insert_with(|| blank(&bucket.name)).quota_bytes = bucket.quota_bytes;
    }
    Ok(all.into_values().collect())
}

pub async fn fold_due(catalog: &Catalog) -> Result<()> {
    let due = std::mem::take(&mut *catalog.unfolded.lock());
    for bucket in due {
        fold(catalog, &bucket).await?;
    }
    Ok(())
}

async fn fold(catalog: &Catalog, bucket: &str) -> Result<()> {
    let mut batches = catalog.scan(records_of(bucket)).try_chunks(BATCH).boxed();
    while let Some(batch) = batches.try_next().await.map_err(|failure| failure.1)? {
        if let [first, _, ..] = &batch[..] {
            let mut total = Usage::default();
            batch.iter().for_each(|record| add(&mut total, &record.value, 1));
            let change = batch.iter().fold(Transaction::default(), Transaction::remove);
            // If this is rejected, another coordinator has folded some of them.
            _ = catalog.commit(if total == Usage::default() { change } else { change.put(&first.key, &total) }).await?;
        }
    }
    Ok(())
}

/// Says whether the sums are right. Each step of a recount rewrites it, so that no correction is made twice.
fn mark() -> Key<v1::Schedule> {
    keys::SCHEDULES.key("usage")
}

impl Transaction {
    /// With false, the buckets will be counted anew.
    pub fn mark_counted(self, is_counted: bool) -> Self {
        self.put(&mark(), &v1::Schedule { last_ms: is_counted.into() })
    }
}

pub async fn needs_recount(catalog: &Catalog) -> Result<bool> {
    Ok(catalog.get_replaceable(&mark()).await?.1.is_none_or(|mark| mark.last_ms == 0))
}

/// These records can be made anew, so a damaged one needs no operator.
pub async fn discard_damaged(catalog: &Catalog) -> Result<()> {
    let mut pages = catalog.pages(keys::USAGE.all().raw);
    while let Some(page) = pages.try_next().await? {
        for entry in page.iter().filter(|entry| Stored::<Usage>::parse(entry).is_err()) {
            if catalog.commit(Transaction::default().remove_entry(entry).mark_counted(false)).await?.is_applied() {
                tracing::warn!(
                    "the catalog record {} was damaged, and is made anew. Check its disk",
                    keys::name(&entry.key)
                );
            }
        }
    }
    Ok(())
}

/// Compares the sums with the objects, both in one snapshot. The difference is recorded as one more change, and so stays
/// right whatever has been written since. Stops if another recount, or a restore, comes between.
pub async fn recount(catalog: &Catalog) -> Result<()> {
    let (cluster, view) = (catalog.open_cluster().await?, catalog.snapshot().await?);
    let mut revision = scan::entry(&*view, &mark()).await?.map(|mark| mark.revision);
    let mut errors = sum(scan::records(view.clone(), keys::USAGE.all()), -1).await?;
    for table in [keys::OBJECTS, keys::VERSIONS, keys::PARTS] {
        let mut objects = scan::records(view.clone(), table.all());
        while let Some(object) = objects.try_next().await? {
            errors.count_object(&object.key, &object.value, 1);
        }
    }
    let mut uploads = scan::records(view, keys::UPLOADS.all());
    while let Some(upload) = uploads.try_next().await? {
        errors.extend(&Counts::of_upload(&upload.value.spec.key, 1));
    }
    while !errors.0.is_empty() || needs_recount(catalog).await? {
        let batch = Counts(std::iter::from_fn(|| errors.0.pop_first()).take(BATCH).collect());
        let change = batch.writes(catalog).if_unchanged(&cluster).if_as_read(&mark(), revision);
        revision = catalog.commit(change.mark_counted(errors.0.is_empty())).await?.revision();
        if revision.is_none() || errors.0.is_empty() {
            break;
        }
    }
    Ok(())
}

/// Folds the buckets that have had too few changes to be folded by chance, such as one that was emptied.
pub async fn fold_all(catalog: &Catalog) -> Result<()> {
    let (mut records, mut last, mut due) = (catalog.scan(keys::USAGE.all()), None, BTreeSet::new());
    while let Some(record) = records.try_next().await? {
        let bucket = bucket_in(&record).map(str::to_owned);
        due.extend(std::mem::replace(&mut last, bucket.clone()).filter(|last| Some(last) == bucket.as_ref()));
    }
    catalog.unfolded.lock().extend(due);
    fold_due(catalog).await
}
