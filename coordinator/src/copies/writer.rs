//! Writes one file of a copy to all its holders.

use std::time::Duration;

use bytes::Bytes;
use futures::{TryStreamExt, future::join_all};
use restripe_common::{Error, Result};
use restripe_model::NodeId;
use restripe_proto::v1::{self, CopyFrame, copy_frame::Write};
use restripe_transfer::Peers;
use tokio::time::timeout;

use super::format;
use crate::catalog::{Catalog, Entry, engine::Writes, key, keys, record, scan};

/// A holder that takes longer is replaced. Every acknowledgement waits for the log, so that has the least time.
const LOG_TIMEOUT: Duration = Duration::from_secs(2);
const SNAPSHOT_TIMEOUT: Duration = Duration::from_secs(20);
const FRAME_BYTES: usize = 512 << 10;

/// An error, and the holders to blame for it, if any.
pub struct Failure(pub Vec<NodeId>, pub Error);

impl From<Error> for Failure {
    fn from(error: Error) -> Self {
        Self(Vec::new(), error)
    }
}

pub struct CopyWriter<'a> {
    peers: &'a Peers,
    holders: &'a [NodeId],
    file: v1::CopyFile,
    pub length: u64,
    /// Multiplies the timeouts, where holders have been too slow and there are no others.
    slack: u32,
}

/// What a snapshot found.
#[derive(Default)]
pub struct Snapshot {
    pub revision: u64,
    /// Of its records, before they are compressed.
    pub size_bytes: u64,
    pub parities: usize,
    /// It was given up, because it would have replaced good records by damaged ones.
    pub is_damaged: bool,
}

/// How many losses the stripes that a record speaks of survive, or 0.
pub fn parities_in(entry: &Entry) -> usize {
    let of_group = || Some(keys::GROUPS.parse(entry)?.ok()?.value.scheme.tolerance());
    let of_object = || Some(keys::OBJECTS.parse(entry)?.ok()?.value.target_code().tolerance());
    of_group().or_else(of_object).unwrap_or(0)
}

pub fn log_frame(writes: Writes, after: u64, revision: u64) -> CopyFrame {
    let writes = writes.into_iter().map(|(key, value)| Write { key, value }).collect();
    CopyFrame { writes, after, revision, ..Default::default() }
}

impl<'a> CopyWriter<'a> {
    pub fn new(peers: &'a Peers, holders: &'a [NodeId], file: v1::CopyFile, slack: u32) -> Self {
        Self { peers, holders, file, length: 0, slack }
    }

    pub async fn append(&mut self, frame: &CopyFrame, completes: bool) -> Result<(), Failure> {
        let deflated = self.file.is_snapshot.then(|| format::deflated(frame));
        let data = Bytes::from(format::encode(deflated.as_ref().unwrap_or(frame), self.length));
        let request = v1::AppendCopyRequest {
            file: Some(self.file),
            offset: self.length,
            data,
            completes,
            revision: frame.revision,
        };
        let limit = self.slack * if self.file.is_snapshot { SNAPSHOT_TIMEOUT } else { LOG_TIMEOUT };
        let (peers, sent) = (self.peers, &request);
        let append = |&node: &NodeId| async move {
            let call = async { Ok(peers.node(node)?.append_copy(sent.clone()).await?) };
            let answer: Result<_> = timeout(limit, call).await.unwrap_or_else(|_| Err(Error::slow("no answer")));
            answer.err().map(|error| (node, error.within(peers.describe(node))))
        };
        let (failed, mut errors): (Vec<NodeId>, Vec<Error>) =
            join_all(Vec::from_iter(self.holders.iter().map(append))).await.into_iter().flatten().unzip();
        self.length += request.data.len() as u64;
        errors.pop().map_or(Ok(()), |error| Err(Failure(failed, error)))
    }

    /// Writes the whole catalog, and then `last`. With `spares_older`, it stops at a damaged record.
    pub async fn snapshot(
        mut self,
        catalog: &Catalog,
        last: CopyFrame,
        spares_older: bool,
    ) -> Result<Snapshot, Failure> {
        // The view may be a little newer than this. Replaying transactions that it already has does no harm.
        let mut taken = Snapshot { revision: catalog.engine().revision().await?, ..Default::default() };
        let mut pages = scan::pages(catalog.engine().snapshot().await?.into(), key::under(b""));
        let (mut frame, mut frame_bytes) = (CopyFrame::default(), 0);
        while let Some(page) = pages.try_next().await? {
            for entry in page.into_iter().filter(|entry| !keys::LANES.holds(&entry.key)) {
                let parities = parities_in(&entry);
                if spares_older && parities == 0 && record::check(&entry).is_err() {
                    return Ok(Snapshot { is_damaged: true, ..taken });
                }
                (taken.parities, frame_bytes) =
                    (taken.parities.max(parities), frame_bytes + entry.key.len() + entry.value.len());
                frame.writes.push(Write { key: entry.key, value: Some(entry.value) });
                if frame_bytes >= FRAME_BYTES {
                    self.append(&std::mem::take(&mut frame), false).await?;
                    taken.size_bytes += std::mem::take(&mut frame_bytes) as u64;
                }
            }
        }
        self.append(&CopyFrame { writes: frame.writes, after: taken.revision, revision: taken.revision, ..last }, true)
            .await?;
        Ok(Snapshot { size_bytes: taken.size_bytes + frame_bytes as u64, ..taken })
    }
}
