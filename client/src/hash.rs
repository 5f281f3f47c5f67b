//! Tells whether a file holds an object's bytes, without reading the object.
//!
//! That takes a cryptographic hash, which a put records if it is asked to. The CRCs and fingerprints that guard shards
//! will not do: they are linear, so content can cancel them. Every file of one length that ends in its own CRC-32C has
//! the same CRC-32C, and PostgreSQL's `pg_control` is such a file.

use std::{
    fs::{File, Metadata},
    io,
    ops::Range,
    os::unix::fs::MetadataExt,
    path::Path,
    sync::Arc,
};

use restripe_common::{Platform, blocking};
use restripe_model::{self as model, HASH_ATTRIBUTE};
use restripe_transfer::Input;

use crate::{Error, Result, client::Session};

/// Bounds the memory of a comparison.
const STEP_BYTES: u64 = 1 << 30;

/// What a write to a file would change.
fn version(metadata: &Metadata) -> (u64, i64, i64) {
    (metadata.len(), metadata.ctime(), metadata.ctime_nsec())
}

/// The BLAKE3 hash of an object's bytes, which are given in order.
#[derive(Default)]
pub struct Hasher {
    state: Box<blake3::Hasher>,
    /// A file is read once for its hash and once for its shards, so the hash holds only if it stays as it was.
    file: Option<(Arc<File>, (u64, i64, i64))>,
}

fn attribute(hash: blake3::Hash) -> (String, String) {
    (HASH_ATTRIBUTE.to_owned(), hash.to_string())
}

impl Hasher {
    /// The attribute for bytes that are all in memory.
    pub fn of(bytes: &[u8]) -> (String, String) {
        attribute(blake3::hash(bytes))
    }

    /// For bytes that are read only this once.
    pub fn update(&mut self, bytes: &[u8]) {
        self.state.update(bytes);
    }

    /// Has to come before any other read of these bytes. Those go to the input that it returns, which notices a change
    /// that the file's times do not show, such as one through a memory map.
    pub async fn add(mut self, platform: &dyn Platform, input: Input, bytes: Range<u64>) -> Result<(Self, Input)> {
        blocking(platform, move || {
            if let (Input::File(file), None) = (&input, &self.file) {
                self.file = Some((file.clone(), version(&file.metadata()?)));
            }
            let input = input.pin(bytes, |piece| _ = self.state.update(piece))?;
            Ok((self, input))
        })
        .await
    }

    /// The attribute that records it. None if the bytes came from a file that has changed since.
    pub fn finish(self) -> Option<(String, String)> {
        let is_steady = self.file.is_none_or(|(file, before)| file.metadata().is_ok_and(|now| version(&now) == before));
        is_steady.then(|| attribute(self.state.finalize()))
    }
}

#[doc(hidden)]
impl Session {
    /// False for an object that has no hash. True does not show that the object's shards can be read.
    pub async fn is_same_as_file(&self, object: &model::Object, path: &Path) -> Result<bool> {
        let Some(recorded) = object.attributes.get(HASH_ATTRIBUTE) else { return Ok(false) };
        let unreadable = |error: io::Error| Error::from(error).within(format!("cannot read {}", path.display()));
        let file = tokio::fs::File::open(path).await.map_err(unreadable)?;
        if file.metadata().await.map_err(unreadable)?.len() != object.plain_bytes() {
            return Ok(false);
        }
        let input = Input::File(Arc::new(file.into_std().await));
        let mut hasher = Hasher::default();
        for start in (0..object.plain_bytes()).step_by(STEP_BYTES as usize) {
            hasher = hasher
                .add(self.platform(), input.clone(), start..object.plain_bytes().min(start + STEP_BYTES))
                .await?
                .0;
        }
        Ok(hasher.finish().is_some_and(|(_, hash)| hash == *recorded))
    }
}
