//! Copies a database into an empty one. redb never clears the pages that it frees, so only this gets rid of what they
//! held. Everything here blocks.
//!
//! Writes go on while [`copy`] runs. They stop only for [`catch_up`], which learns from the log what they were.

use redb::{ReadTransaction, ReadableTable, ReadableTableMetadata};

use super::database::{Database, ENTRIES, Failure, LOG, MARK, REVISION, guarded};

fn corrupted(cause: &str) -> redb::Error {
    redb::Error::Corrupted(cause.to_owned())
}

pub fn copy(from: &ReadTransaction, to: &Database) -> Result<(), Failure> {
    guarded(|| {
        let writing = to.0.begin_write()?;
        {
            let mut entries = writing.open_table(ENTRIES)?;
            for found in from.open_table(ENTRIES)?.iter()? {
                let (key, stored) = found?;
                // One of the two has a flipped bit, and the other must not be lost for that.
                if entries.insert(key.value(), stored.value())?.is_some() {
                    return Err(corrupted("two records have one name"));
                }
            }
        }
        Ok(writing.commit()?)
    })
}

/// `to` is a copy of `from` as it was at `revision`.
pub fn catch_up(from: &ReadTransaction, to: &Database, revision: u64) -> Result<(), Failure> {
    guarded(|| {
        let (latest, mut reached) = (from.open_table(REVISION)?.get(())?.map_or(0, |own| own.value()), revision);
        let mut writing = to.0.begin_write()?;
        writing.set_quick_repair(true);
        {
            let (old, mut new) = (from.open_table(ENTRIES)?, writing.open_table(ENTRIES)?);
            let mut log = writing.open_table(LOG)?;
            for found in from.open_table(LOG)?.iter()? {
                let (own, written) = found?;
                log.insert(own.value(), written.value())?;
                if own.value() == reached + 1 {
                    reached += 1;
                    for (key, _) in written.value() {
                        match old.get(key)? {
                            Some(stored) => new.insert(key, stored.value())?,
                            None => new.remove(key)?,
                        };
                    }
                }
            }
            if reached != latest || new.len()? != old.len()? {
                return Err(corrupted("its log does not account for its records"));
            }
            writing.open_table(REVISION)?.insert((), latest)?;
            if let Some(mark) = from.open_table(MARK)?.get(())? {
                writing.open_table(MARK)?.insert((), mark.value())?;
            }
        }
        Ok(writing.commit()?)
    })
}
