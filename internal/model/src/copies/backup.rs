//! Reads a backup of any release.

use prost::Message;
use restripe_common::{Error, ErrorKind, Result};
use restripe_proto::v1;
use restripe_replication::History;

use super::{
    frames,
    messages::history_in,
    old_backup::{self, Record},
};
use crate::ClusterId;

/// Whose catalog a backup holds, and which of its changes.
#[derive(Clone, Debug)]
pub struct Head {
    pub cluster: ClusterId,
    pub history: History,
    /// False for a backup of an earlier release, whose history gives no revision.
    pub is_exact: bool,
    /// A record was damaged or missing when it was taken. Known only at the end.
    pub has_damage: bool,
}

impl Head {
    /// The cluster's record sorts before all others.
    fn of(first: &Record) -> Result<Self> {
        // A record has a checksum from its version 2. The file's own checksums make that one needless here.
        let body = first.value.strip_prefix(&[1]).or(first.value.get(5..)).filter(|_| first.key == b"cluster");
        let record = body.and_then(|body| v1::ClusterRecord::decode(body).ok());
        let record = record.ok_or_else(|| Error::damaged("the backup is damaged: it lacks its cluster's record"))?;
        if record.restoring {
            return Err(Error::invalid("the backup was taken in the middle of a restore"));
        }
        let (cluster, is_exact) = (ClusterId::parse(&record.id)?, record.history.is_some());
        Ok(Self { cluster, history: history_in(&record), is_exact, has_damage: false })
    }

    /// Whether this holds every change that `other` does.
    pub fn covers(&self, other: &Self) -> bool {
        let holds = match other.is_exact {
            true => self.history.covers(other.history.head()),
            // It was taken before the upgrade, and the catalog has not gone back since.
            false => self.history.origin == other.history.origin,
        };
        self.cluster == other.cluster && holds
    }
}

enum Format {
    /// Too few bytes have come to tell.
    Unknown(Vec<u8>),
    Snapshot {
        decoder: frames::Decoder,
        has_ended: bool,
    },
    Old(Box<old_backup::Decoder>),
}

/// Takes a backup in pieces. Its records can be trusted only once [`BackupReader::finish`] succeeds.
pub struct BackupReader {
    format: Format,
    head: Option<Head>,
    taken_ms: Option<u64>,
    has_damage: bool,
}

impl Default for BackupReader {
    fn default() -> Self {
        Self { format: Format::Unknown(Vec::new()), head: None, taken_ms: None, has_damage: false }
    }
}

impl BackupReader {
    pub fn feed(&mut self, bytes: &[u8]) -> Result<Vec<Record>> {
        let records = match &mut self.format {
            Format::Unknown(start) => {
                let start = [&start[..], bytes].concat();
                self.format = match start.get(..frames::MAGIC.len()) {
                    None if frames::MAGIC.starts_with(&start) => {
                        self.format = Format::Unknown(start);
                        return Ok(Vec::new());
                    }
                    Some(magic) if magic == frames::MAGIC => {
                        Format::Snapshot { decoder: Default::default(), has_ended: false }
                    }
                    _ => Format::Old(Default::default()),
                };
                return self.feed(&start);
            }
            Format::Old(decoder) => decoder.feed(bytes)?,
            Format::Snapshot { decoder, has_ended } => {
                let mut writes = Vec::new();
                decoder.feed(bytes);
                while !*has_ended && let Some(frame) = decoder.next_frame().map_err(as_backups)? {
                    if frame.after != frame.revision {
                        return Err(Error::invalid("this is a log of the catalog, and not a backup"));
                    }
                    (*has_ended, self.taken_ms) = (frames::ends_snapshot(&frame), frame.written_ms.or(frame.taken_ms));
                    self.has_damage |= frame.has_damage;
                    writes.extend(frame.writes);
                }
                if *has_ended && !decoder.is_empty() {
                    return Err(Error::damaged("the backup is damaged: there are bytes after its end"));
                }
                writes.into_iter().filter_map(|write| Some(Record { key: write.key, value: write.value? })).collect()
            }
        };
        if let (None, Some(first)) = (&self.head, records.first()) {
            self.head = Some(Head::of(first)?);
        }
        Ok(records)
    }

    /// Known from the first record on.
    pub fn head(&self) -> Option<&Head> {
        self.head.as_ref()
    }

    /// Known at the end, unless the backup is of an earlier release.
    pub fn taken_ms(&self) -> Option<u64> {
        self.taken_ms
    }

    pub fn finish(self) -> Result<Head> {
        match self.format {
            Format::Old(decoder) => decoder.finish()?,
            Format::Snapshot { has_ended: true, .. } => {}
            _ => return Err(Error::damaged("the backup is cut short")),
        }
        let head = self.head.ok_or_else(|| Error::invalid("the backup is empty"))?;
        Ok(Head { has_damage: self.has_damage, ..head })
    }
}

fn as_backups(error: Error) -> Error {
    if error.kind() == ErrorKind::Damaged { error.within("the backup is damaged") } else { error }
}
