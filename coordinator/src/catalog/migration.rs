//! Brings a catalog of format version 1 to version 2, by giving each record its checksum.
//!
//! Records of both versions are read, so this can stop anywhere and begin again. The cluster's record goes last, and
//! its version says whether the work is done.

use futures::TryStreamExt;
use restripe_common::{ErrorKind, Result};

use super::{Catalog, Entry, Transaction, engine::Expect, key, keys, record};

impl Catalog {
    pub async fn migrate(&self) -> Result<()> {
        while let Some(cluster) = self.entry(&keys::cluster()).await?
            && record::unchecked_body(&cluster.value).is_some()
        {
            tracing::info!("adding checksums to the catalog");
            let (mut entries, mut is_done) = (self.pages(key::under(b"")), true);
            while let Some(mut page) = entries.try_next().await? {
                page.retain(|entry| entry.key != keys::CLUSTER.prefix);
                is_done &= self.add_checksums(&page).await?;
            }
            if is_done {
                self.add_checksums(&[cluster]).await?;
            }
        }
        Ok(())
    }

    /// False if another coordinator changed some of them meanwhile.
    async fn add_checksums(&self, entries: &[Entry]) -> Result<bool> {
        let (mut change, mut is_done) = (Transaction::default(), true);
        for entry in entries {
            let Some(body) = record::unchecked_body(&entry.value) else { continue };
            let value = match self.has_wrong_size(entry).await? {
                true => record::wrap_as_damaged(&entry.key, body),
                false => record::wrap(&entry.key, body),
            };
            if !change.has_room_for(&entry.key, &value) {
                is_done &= self.commit_ungated(std::mem::take(&mut change)).await?.is_applied();
            }
            change = change.expect(&entry.key, Expect::At(entry.revision)).put_value(&entry.key, value);
        }
        Ok(is_done && (change.writes.is_empty() || self.commit_ungated(change).await?.is_applied()))
    }

    /// Damage that is already there must not be given a good checksum, where it can be told.
    async fn has_wrong_size(&self, entry: &Entry) -> Result<bool> {
        let Some(Ok(object)) = keys::OBJECTS.parse(entry) else { return Ok(false) };
        match self.check_size(&object).await {
            Err(error) if error.kind() == ErrorKind::Damaged => Ok(true),
            checked => checked.map(|()| false),
        }
    }
}
