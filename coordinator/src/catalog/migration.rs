//! Brings a catalog of an earlier format to this release's.
//!
//! | format | what it added |
//! |---|---|
//! | 2 | a checksum in each record |
//! | 3 | a record for each content. Until then an object's record stood for its content, and `pack/` for a pack |
//!
//! Every step can be repeated, so this can stop anywhere and begin again. The cluster's record says when it is done.

use std::collections::BTreeSet;

use futures::TryStreamExt;
use restripe_codes::Plan;
use restripe_common::{ErrorKind, Result};
use restripe_model::{Content, ContentId, Object};

use super::{
    Catalog, ClusterRecord, Entry, Phase, Stored, Transaction, contents,
    engine::Expect,
    key, keys,
    record::{self, FORMAT},
};

pub fn is_done(cluster: &ClusterRecord) -> bool {
    cluster.format >= FORMAT.into()
}

/// For a coordinator that is starting. A catalog that is being loaded is left to its loader.
pub async fn finish(catalog: &Catalog) -> Result<()> {
    while let cluster = catalog.refresh().await?
        && !is_done(&cluster.value)
        && cluster.value.phase == Phase::Open
    {
        if rewrite_records(catalog, cluster.revision).await? {
            let done = ClusterRecord { format: FORMAT.into(), ..cluster.value.clone() };
            _ = catalog.commit_ungated(Transaction::replacing(&cluster.key, Some(&cluster), &done)).await?;
        }
    }
    Ok(())
}

/// Stops, and returns false, if the cluster's record leaves this revision or some other record changes meanwhile.
pub async fn rewrite_records(catalog: &Catalog, cluster_revision: u64) -> Result<bool> {
    tracing::info!("bringing the catalog to format {FORMAT}");
    let mut batch = Batch { catalog, cluster_revision, change: Transaction::default(), is_rejected: false };
    add_checksums(&mut batch).await?;
    add_contents(&mut batch).await?;
    adopt_groups(&mut batch).await?;
    Ok(!batch.is_rejected)
}

/// Joins small changes into transactions.
struct Batch<'a> {
    catalog: &'a Catalog,
    cluster_revision: u64,
    change: Transaction,
    is_rejected: bool,
}

impl Batch<'_> {
    async fn add(&mut self, change: Transaction) -> Result<()> {
        let operations = self.change.writes.len().max(self.change.expectations.len());
        let size_bytes = self.change.size_bytes() + change.size_bytes();
        if operations + 4 > Transaction::MAX_OPERATIONS || size_bytes + 64 > Transaction::MAX_BYTES {
            self.flush().await?;
        }
        self.change = std::mem::take(&mut self.change).and(change);
        Ok(())
    }

    async fn flush(&mut self) -> Result<()> {
        let change = std::mem::take(&mut self.change).expect(&keys::cluster(), Expect::At(self.cluster_revision));
        if !self.is_rejected && !change.writes.is_empty() {
            self.is_rejected = !self.catalog.commit_ungated(change).await?.is_applied();
        }
        Ok(())
    }
}

fn as_read(entry: &Entry) -> Transaction {
    Transaction::default().expect(&entry.key, Expect::At(entry.revision))
}

async fn add_checksums(batch: &mut Batch<'_>) -> Result<()> {
    let mut pages = batch.catalog.pages(key::under(b""));
    while let Some(page) = pages.try_next().await? {
        for entry in page.iter().filter(|entry| entry.key != keys::CLUSTER.prefix) {
            let Some(body) = record::unchecked_body(&entry.value) else { continue };
            let value = match has_wrong_size(batch.catalog, entry).await? {
                true => record::wrap_as_damaged(&entry.key, body),
                false => record::wrap(&entry.key, body),
            };
            batch.add(as_read(entry).put_value(&entry.key, value)).await?;
        }
    }
    batch.flush().await
}

/// Damage that is already there must not be given a good checksum, where it can be told.
async fn has_wrong_size(catalog: &Catalog, entry: &Entry) -> Result<bool> {
    let Some(Ok(object)) = keys::OBJECTS.parse(entry) else { return Ok(false) };
    match contents::check_size(catalog, &object).await {
        Err(error) if error.kind() == ErrorKind::Damaged => Ok(true),
        checked => checked.map(|()| false),
    }
}

async fn add_contents(batch: &mut Batch<'_>) -> Result<()> {
    for table in [keys::OBJECTS, keys::PARTS, keys::OLD_PACKS] {
        let (mut pages, is_pack) = (batch.catalog.pages(table.all().raw), table.prefix == keys::OLD_PACKS.prefix);
        while let Some(page) = pages.try_next().await? {
            for entry in &page {
                // The content of a damaged record is left to the next step.
                let object = Stored::<Object>::parse(entry).ok().filter(|object| object.value.has_own_content());
                let content = object.map(|object| Content { is_pack, ..Content::of(&object.value) });
                let change = content.iter().fold(as_read(entry), Transaction::put_content);
                let change = if is_pack { change.delete(&entry.key) } else { change };
                if !change.writes.is_empty() {
                    batch.add(change).await?;
                }
            }
        }
    }
    batch.flush().await
}

/// Gives a content to the groups that still have none, so that they go on being repaired. Those are of an upload in
/// mid-assembly, or of a damaged record.
async fn adopt_groups(batch: &mut Batch<'_>) -> Result<()> {
    let (catalog, mut last) = (batch.catalog, None);
    let (passing, mut pages) = (contents::passing(catalog).await?, catalog.pages(keys::GROUPS.all().raw));
    while let Some(page) = pages.try_next().await? {
        let ids = BTreeSet::from_iter(page.iter().filter_map(|entry| keys::content_of(&entry.key)));
        let ids: Vec<ContentId> = ids.into_iter().filter(|id| !passing.contains(id) && Some(*id) != last).collect();
        let records = catalog.engine().entries(ids.iter().map(|id| keys::CONTENTS.key(id).to_vec()).collect()).await?;
        for (&id, record) in ids.iter().zip(records) {
            if record.is_none()
                && let Some(content) = contents::from_groups(catalog, id, Plan::pairs).await?
            {
                batch.add(Transaction::default().put_content(&content)).await?;
            }
            last = Some(id);
        }
    }
    batch.flush().await
}
