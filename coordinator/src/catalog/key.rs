//! Keys that know the type of their record, so that none can be read or written as another.

use std::{
    marker::PhantomData,
    ops::{Deref, Range},
};

use super::engine::RawKey;

#[derive(Clone, Debug)]
pub struct Key<T>(RawKey, PhantomData<fn() -> T>);

impl<T> Key<T> {
    /// For a key that was read from the catalog along with a `T`.
    pub(super) fn of_stored(bytes: RawKey) -> Self {
        Self(bytes, PhantomData)
    }
}

impl<T> Deref for Key<T> {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        &self.0
    }
}

#[derive(Clone, Debug)]
pub struct KeyRange<T> {
    pub raw: Range<RawKey>,
    record: PhantomData<fn() -> T>,
}

impl<T> KeyRange<T> {
    /// Only the keys that come after `cursor`.
    pub fn after(mut self, cursor: &[u8]) -> Self {
        self.raw.start = successor(cursor).clamp(self.raw.start, self.raw.end.clone());
        self
    }

    /// Only the keys up to and including `last`.
    pub fn through(mut self, last: &[u8]) -> Self {
        self.raw.end = successor(last).clamp(self.raw.start.clone(), self.raw.end);
        self
    }
}

/// All the records of one kind. Their keys begin alike.
pub struct Table<T> {
    pub prefix: &'static [u8],
    record: PhantomData<fn() -> T>,
}

impl<T> Table<T> {
    pub const fn new(prefix: &'static [u8]) -> Self {
        Self { prefix, record: PhantomData }
    }

    pub fn key(&self, name: impl AsRef<[u8]>) -> Key<T> {
        Key([self.prefix, name.as_ref()].concat(), PhantomData)
    }

    /// The records whose names begin with `start`.
    pub fn under(&self, start: impl AsRef<[u8]>) -> KeyRange<T> {
        KeyRange { raw: under(&self.key(start)), record: PhantomData }
    }

    pub fn all(&self) -> KeyRange<T> {
        self.under("")
    }

    pub fn holds(&self, key: &[u8]) -> bool {
        key.starts_with(self.prefix)
    }
}

/// The very next key.
pub fn successor(key: &[u8]) -> RawKey {
    [key, &[0]].concat()
}

/// Every key that starts with `prefix`.
pub fn under(prefix: &[u8]) -> Range<RawKey> {
    let end = match prefix.iter().rposition(|&byte| byte < 0xff) {
        Some(last) => [&prefix[..last], &[prefix[last] + 1]].concat(),
        None => vec![0xff],
    };
    prefix.to_vec()..end
}
