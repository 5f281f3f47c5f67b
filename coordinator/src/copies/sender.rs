//! Sends one file of a copy to all its holders.

use bytes::Bytes;
use futures::future::join_all;
use restripe_common::{Error, Result, timeouts, timeouts::in_time};
use restripe_model::{
    NodeId,
    copies::{Wire, frames},
};
use restripe_proto::v1::{self, CopyFrame};
use restripe_replication::FileName;
use restripe_transfer::Peers;

/// An error, and the holders to blame for it, if any.
pub struct Failure(pub Vec<NodeId>, pub Error);

impl From<Error> for Failure {
    fn from(error: Error) -> Self {
        Self(Vec::new(), error)
    }
}

#[derive(derive_new::new)]
pub struct Sender<'a> {
    peers: &'a Peers,
    holders: &'a [NodeId],
    pub name: FileName,
    /// Multiplies the timeouts, where holders have been too slow and there are no others.
    slack: u32,
    #[new(default)]
    pub length: u64,
}

impl Sender<'_> {
    pub async fn append(&mut self, frame: &CopyFrame) -> Result<(), Failure> {
        let is_snapshot = self.name.is_snapshot;
        let deflated = is_snapshot.then(|| frames::deflated(frame));
        let request = v1::AppendCopyRequest {
            file: Some(self.name.message()),
            offset: self.length,
            data: Bytes::from(frames::encode(deflated.as_ref().unwrap_or(frame), self.length)),
            completes: is_snapshot && frames::ends_snapshot(frame),
            revision: frame.revision,
        };
        let limit = self.slack * if is_snapshot { timeouts::APPEND_SNAPSHOT } else { timeouts::APPEND_LOG };
        let (peers, sent) = (self.peers, &request);
        let append = |&node: &NodeId| async move {
            let call = async { peers.node(node)?.append_copy(sent.clone()).await.map_err(Error::from) };
            let answer: Result<_> = in_time(limit, call).await;
            answer.err().map(|error| (node, error.within(peers.describe(node))))
        };
        let (failed, mut errors): (Vec<NodeId>, Vec<Error>) =
            join_all(Vec::from_iter(self.holders.iter().map(append))).await.into_iter().flatten().unzip();
        self.length += request.data.len() as u64;
        errors.pop().map_or(Ok(()), |error| Err(Failure(failed, error)))
    }
}
