//! Builds transactions from typed records.

use restripe_common::{Error, Result};

use super::{
    engine::{Entry, Expect, Transaction},
    key::Key,
    record::{self, Stored},
    schema::Record,
};

/// What became of a transaction, for good: no copy of it can land later.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[must_use]
pub enum Outcome {
    /// Once, at this revision.
    Applied(u64),
    /// An expectation failed, and nothing has changed.
    Rejected,
}

impl Outcome {
    pub fn revision(self) -> Option<u64> {
        match self {
            Self::Applied(revision) => Some(revision),
            Self::Rejected => None,
        }
    }

    pub fn is_applied(self) -> bool {
        self != Self::Rejected
    }

    /// For a caller to whom a rejection is an error.
    pub fn or_fail(self, error: impl FnOnce() -> Error) -> Result<()> {
        self.revision().map(drop).ok_or_else(error)
    }
}

impl Transaction {
    pub fn expect(mut self, key: &[u8], expect: Expect) -> Self {
        self.expectations.push((key.to_vec(), expect));
        self
    }

    pub fn if_unchanged<T>(self, stored: &Stored<T>) -> Self {
        self.expect(&stored.key, Expect::At(stored.revision))
    }

    /// `revision` is None for a key that was found absent.
    pub fn if_as_read(self, key: &[u8], revision: Option<u64>) -> Self {
        self.expect(key, revision.map_or(Expect::Absent, Expect::At))
    }

    pub fn if_present(self, key: &[u8]) -> Self {
        self.expect(key, Expect::Present)
    }

    pub fn put<T: Record>(self, key: &Key<T>, record: &T) -> Self {
        self.put_value(key, record::wrap(key, &record.to_bytes()))
    }

    /// `value` already has its version and its checksum.
    pub fn put_value(mut self, key: &[u8], value: Vec<u8>) -> Self {
        self.writes.insert(key.to_vec(), Some(value));
        self
    }

    pub fn delete(mut self, key: &[u8]) -> Self {
        self.writes.insert(key.to_vec(), None);
        self
    }

    /// Both together.
    pub fn and(mut self, other: Self) -> Self {
        self.expectations.extend(other.expectations);
        self.writes.extend(other.writes);
        self
    }

    /// Deletes a record, if it is still as it was read.
    pub fn remove<T>(self, stored: &Stored<T>) -> Self {
        self.if_unchanged(stored).delete(&stored.key)
    }

    /// The same for an entry, sound or not.
    pub fn remove_entry(self, entry: &Entry) -> Self {
        self.expect(&entry.key, Expect::At(entry.revision)).delete(&entry.key)
    }

    /// Writes `record` over what was read under `key`, or over its absence.
    pub fn replacing<T: Record>(key: &Key<T>, before: Option<&Stored<T>>, record: &T) -> Self {
        Self::default().if_as_read(key, before.map(|stored| stored.revision)).put(key, record)
    }

    /// Whether one more write fits, with an expectation for it.
    pub fn has_room_for(&self, key: &[u8], value: &[u8]) -> bool {
        self.writes.len() < Self::MAX_OPERATIONS
            && self.size_bytes() + 2 * key.len() + value.len() + 64 <= Self::MAX_BYTES
    }
}
