//! Tells whether a file holds an object's bytes, without reading the object.
//!
//! The catalog keeps a digest of each shard's fingerprints. So the file is cut as the object was, and each piece's
//! digest is compared with its data shard's. That works for any object, however it was stored or converted. A shard
//! that differs passes for equal once in 2^32. A packed object has a checksum of its own, which is as long.

use std::{fs::File, io, path::Path, sync::Arc};

use restripe_codes::{Fingerprint, Fingerprinter};
use restripe_common::{blocking, read_exact_at};
use restripe_model::{self as model, Fingerprints, Shard};

use crate::{Client, Error, ErrorKind, Result};

const STEP_BYTES: u64 = 1 << 20;

fn fingerprint(file: &File, start: u64, length: u64) -> io::Result<Fingerprint> {
    let mut fingerprinter = Fingerprinter::default();
    for at in (0..length).step_by(STEP_BYTES as usize) {
        fingerprinter.update(&read_exact_at(file, start + at, STEP_BYTES.min(length - at) as usize)?);
    }
    Ok(fingerprinter.finish())
}

/// The zeros that fill a shard after `used_bytes` do not change a fingerprint, so they are left out.
fn is_same_shard(file: &File, start: u64, used_bytes: u64, shard: &Shard) -> io::Result<bool> {
    let starts = (0..shard.alpha as u64).map(|subsymbol| subsymbol * shard.subsymbol_bytes);
    let fingerprints =
        starts.map(|at| fingerprint(file, start + at, used_bytes.saturating_sub(at).min(shard.subsymbol_bytes)));
    Ok(shard.digest == Some(Fingerprints(fingerprints.collect::<io::Result<_>>()?).digest()))
}

impl Client {
    /// Asks only the coordinator, so it does not show that the object's shards can be read.
    #[doc(hidden)]
    pub async fn is_same_as_file(&self, object: &model::Object, path: &Path) -> Result<bool> {
        let unreadable = |error: io::Error| Error::from(error).within(format!("cannot read {}", path.display()));
        let file = tokio::fs::File::open(path).await.map_err(unreadable)?;
        if file.metadata().await.map_err(unreadable)?.len() != object.size_bytes {
            return Ok(false);
        }
        let (file, mut offset) = (Arc::new(file.into_std().await), 0);
        if let Some(extent) = object.extent {
            let length = object.size_bytes as usize;
            let bytes = blocking(self.host(), move || read_exact_at(&file, 0, length)).await.map_err(unreadable)?;
            return Ok(extent.check(&bytes).is_ok());
        }
        while offset < object.size_bytes {
            let groups = match self.shared.store.layouts.groups_from(object.content, offset).await {
                // The object was replaced meanwhile, or the catalog cannot say what it holds.
                Err(error) if matches!(error.kind(), ErrorKind::Conflict | ErrorKind::Damaged) => return Ok(false),
                page => page?.groups,
            };
            for group in groups {
                offset = group.offset;
                for (shard, used_bytes) in group.data.into_iter().zip(group.used_bytes) {
                    let file = file.clone();
                    let is_same = blocking(self.host(), move || is_same_shard(&file, offset, used_bytes, &shard));
                    if !is_same.await.map_err(unreadable)? {
                        return Ok(false);
                    }
                    offset += used_bytes;
                }
            }
        }
        Ok(true)
    }
}
