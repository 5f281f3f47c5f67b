//! Writes the catalog out as a backup, and checks such a file.

use std::sync::Arc;

use bytes::Bytes;
use futures::{StreamExt, TryStreamExt, stream, stream::BoxStream};
use restripe_common::{Error, Result};
use restripe_model::{
    Object,
    copies::{BackupReader, frames, old_backup},
};
use restripe_proto::v1::CopyFrame;

use crate::{
    catalog::{Catalog, Coverage, Entry, Stored, keys, record},
    copies::Snapshot,
};

const CHUNK_BYTES: usize = 1 << 20;
const LISTED_NAMES: usize = 20;

/// Turns each frame of a snapshot into the next bytes of a backup file.
pub fn encoder() -> impl FnMut(&CopyFrame) -> Vec<u8> + Send {
    let mut length = 0;
    move |frame| {
        let bytes = frames::encode(&frames::deflated(frame), length);
        length += bytes.len() as u64;
        bytes
    }
}

/// The catalog at one moment, as the bytes of a backup file.
pub async fn backup(
    catalog: &Arc<Catalog>,
    mut encode: impl FnMut(&CopyFrame) -> Vec<u8> + Send + 'static,
    now_ms: u64,
) -> Result<BoxStream<'static, Result<Bytes>>> {
    let frames = Snapshot::take(catalog).await?.frames(CopyFrame { written_ms: Some(now_ms), ..Default::default() });
    let in_chunks = move |frame: CopyFrame| {
        stream::iter(Vec::from_iter(encode(&frame).chunks(CHUNK_BYTES).map(Bytes::copy_from_slice).map(Ok)))
    };
    Ok(frames.map_ok(in_chunks).try_flatten().boxed())
}

/// What a backup holds.
#[derive(Debug, Default)]
pub struct Verified {
    pub cluster: String,
    pub epoch: u64,
    /// None for the backup of an earlier release.
    pub taken_ms: Option<u64>,
    pub objects: u64,
    pub size_bytes: u64,
    pub nodes: u64,
    pub buckets: u64,
    /// Records that were already damaged when it was taken, and objects that lack some of their groups.
    pub damaged_records: u64,
    /// The first few.
    pub damaged_record_names: Vec<String>,
}

/// Reads a backup as a restore would, and checks each record. It needs no cluster.
pub fn verify_backup(chunks: impl Iterator<Item = Result<Vec<u8>>>) -> Result<Verified> {
    let (mut reader, mut coverage, mut found) = (BackupReader::default(), Coverage::default(), Verified::default());
    for chunk in chunks {
        for old_backup::Record { key, value } in reader.feed(&chunk?)? {
            let entry = Entry { key, value, revision: 0 };
            check_kind(&entry)?;
            if record::check(&entry).and_then(|()| coverage.meet(&entry)).is_err() {
                found.damaged_records += 1;
                let has_room = found.damaged_record_names.len() < LISTED_NAMES;
                found.damaged_record_names.extend(has_room.then(|| keys::name(&entry.key)));
            }
            if keys::OBJECTS.holds(&entry.key) {
                found.objects += 1;
                found.size_bytes += Stored::<Object>::parse(&entry).map_or(0, |object| object.value.plain_bytes());
            }
            found.nodes += u64::from(keys::NODES.holds(&entry.key));
            found.buckets += u64::from(keys::BUCKETS.holds(&entry.key));
        }
    }
    let (taken_ms, head) = (reader.taken_ms(), reader.finish()?);
    Ok(Verified { cluster: head.cluster.to_string(), epoch: head.history.epoch(), taken_ms, ..found })
}

/// A sound record of a kind that this release does not know cannot be restored. One with a damaged name can.
pub fn check_kind(Entry { key, value, .. }: &Entry) -> Result<()> {
    match keys::is_in_a_table(key) || record::body(key, value).is_err() {
        true => Ok(()),
        false => Err(Error::invalid(format!("the backup has a record of an unknown kind: {}", key.escape_ascii()))),
    }
}
