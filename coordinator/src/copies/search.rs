//! Asks the nodes of one cluster for their copies of the catalog, fences them, and reads those copies.

use std::{collections::BTreeMap, ops::RangeBounds};

use futures::future::join_all;
use restripe_common::{Error, ErrorKind, Result, timeouts, timeouts::in_time};
use restripe_model::{
    ClusterId, NodeId, RecordId,
    copies::{Summariser, Summary, Wire, frames::Decoder},
};
use restripe_proto::v1::{self, copy_frame::Write};
use restripe_replication::{Candidate, File, FileName, History, Outline, Position, Quorum, Survey};
use restripe_transfer::{Peers, rpc::Dialer};
use tonic::Streaming;

/// What reading every file has shown.
#[derive(Default)]
pub struct Findings {
    pub survey: Survey<NodeId>,
    pub candidates: Vec<Candidate<NodeId>>,
    /// When each outline's file was last written, unless an earlier release wrote it.
    pub written_ms: Vec<Option<u64>>,
    /// The address of each node with a damaged file, and what is wrong with one of those.
    pub damaged: BTreeMap<String, Error>,
    /// Of the nodes that the files list.
    pub addresses: BTreeMap<NodeId, String>,
}

/// The nodes of one cluster that have answered, each with its files.
pub struct Search {
    pub cluster: ClusterId,
    pub peers: Peers,
    pub listings: BTreeMap<NodeId, v1::CopyFiles>,
}

async fn patiently<T>(call: impl Future<Output = Result<T, tonic::Status>>) -> Result<T> {
    in_time(timeouts::READ_COPY, call).await
}

impl Search {
    /// Changes nothing on the nodes.
    pub async fn new(dialer: &Dialer, cluster: ClusterId, nodes: BTreeMap<NodeId, String>) -> Result<Self> {
        let (peers, listings) =
            (Peers::new(dialer.clone()), nodes.keys().map(|&node| (node, Default::default())).collect());
        let nodes =
            nodes.into_iter().map(|(id, address)| v1::NodeInfo { id: id.to_vec(), address, ..Default::default() });
        peers.learn(&v1::Directory { cluster: cluster.to_vec(), nodes: nodes.collect() })?;
        let mut search = Self { cluster, peers, listings };
        search.list(v1::ListCopiesRequest { ask_coordinator: true, ..Default::default() }).await;
        Ok(search)
    }

    /// Has the nodes refuse earlier epochs, and then list their files. Returns whether those have changed.
    pub async fn fence(&mut self, epoch: u64) -> bool {
        let files =
            |search: &Self| Vec::from_iter(search.listings.iter().map(|(&node, own)| (node, own.files.clone())));
        let before = files(self);
        self.list(v1::ListCopiesRequest { fence: epoch, ..Default::default() }).await;
        before != files(self)
    }

    async fn list(&mut self, request: v1::ListCopiesRequest) {
        let peers = &self.peers;
        let list = |&node: &NodeId| async move {
            let answer = in_time(timeouts::LIST_COPIES, peers.node(node).ok()?.list_copies(request)).await;
            Some((node, answer.ok()?.into_inner()))
        };
        self.listings = join_all(Vec::from_iter(self.listings.keys().map(list))).await.into_iter().flatten().collect();
    }

    /// The address of a coordinator that serves some of these nodes from another catalog than the one that has had `runs`.
    pub fn rival(&self, runs: &[RecordId]) -> Option<&str> {
        let mut coordinators = self.listings.values().filter_map(|listing| listing.coordinator.as_ref());
        coordinators.find(|other| runs.iter().all(|run| run.as_ref() != other.run)).map(|other| &*other.address)
    }

    pub fn describe(&self) -> String {
        let addresses = Vec::from_iter(self.listings.keys().take(3).filter_map(|&node| self.peers.address(node)));
        let more = if self.listings.len() > 3 { " and more" } else { "" };
        format!("cluster {} ({}{more})", self.cluster, addresses.join(", "))
    }

    pub fn highest_epoch(&self) -> u64 {
        let of = |listing: &v1::CopyFiles| listing.fence.max(listing.furthest.unwrap_or_default().epoch);
        self.listings.values().map(of).max().unwrap_or(0)
    }

    /// How far each file reaches, as its node says.
    pub fn positions(&self) -> impl Iterator<Item = Position> {
        self.listings.values().flat_map(|listing| &listing.files).map(|file| File::parse(file).position())
    }

    /// The addresses of the holders of the latest snapshot that any node has heard of.
    pub fn last_holders(&self) -> &[String] {
        let bases = self.listings.values().filter_map(|listing| listing.base.as_ref());
        bases.max_by_key(|base| (base.epoch, base.generation)).map_or(&[], |base| &base.holders)
    }

    async fn open(&self, node: NodeId, name: FileName) -> Result<Streaming<v1::CopyBytes>> {
        Ok(patiently(self.peers.node(node)?.read_copy(name.message())).await?.into_inner())
    }

    /// None if the node has stopped answering.
    async fn summarise(&self, node: NodeId) -> Option<Vec<Summary>> {
        let mut summaries = Vec::new();
        for listed in self.listings[&node].files.iter().map(File::parse) {
            let mut summariser = Summariser::new(listed.name);
            let reading = async {
                let mut pieces = self.open(node, listed.name).await?;
                while let Some(piece) = patiently(pieces.message()).await? {
                    summariser.feed(&piece.data)?;
                }
                Ok::<(), Error>(())
            };
            let mut summary = match reading.await {
                Err(error) if matches!(error.kind(), ErrorKind::Unreachable | ErrorKind::Slow) => return None,
                // A coordinator that is serving has just had it dropped.
                Err(error) if error.kind() == ErrorKind::NotFound => continue,
                reading => summariser.finish(reading),
            };
            if summary.file.revision < listed.revision {
                summary.problem.get_or_insert_with(|| Error::damaged("it is cut short"));
                summary.file = File { is_damaged: true, ..listed };
            }
            summaries.push(summary);
        }
        Some(summaries)
    }

    /// Reads every file through, so that nothing is trusted unread and every damaged one is named.
    pub async fn examine(&self) -> Findings {
        let mut found = Findings::default();
        let read = join_all(Vec::from_iter(self.listings.keys().map(|&node| self.summarise(node)))).await;
        let mut old_epochs = Vec::new();
        for ((&node, listing), summaries) in self.listings.iter().zip(read) {
            let Some(summaries) = summaries else { continue };
            found.survey.answering.insert(node);
            found.survey.told.extend(listing.furthest.as_ref().map(Position::parse));
            found
                .survey
                .bases
                .extend(listing.base.iter().map(|base| Position { epoch: base.epoch, revision: base.generation }));
            for summary in summaries {
                old_epochs.extend(
                    (summary.history.is_none() && !summary.stops.is_empty()).then_some(summary.file.name.epoch),
                );
                found.add(node, self.peers.address(node).unwrap_or_default(), summary);
            }
        }
        // An earlier release also told the nodes of changes that it had not copied.
        found.survey.told.retain(|told| !old_epochs.contains(&told.epoch));
        found.candidates = found.survey.candidates();
        found
    }

    /// Gives `on_writes` the writes of some of a candidate's pieces, in order. Piece 0 is the snapshot.
    pub async fn replay(
        &self,
        (found, candidate): (&Findings, usize),
        pieces: impl RangeBounds<usize>,
        on_writes: &mut impl Sink,
    ) -> Result<()> {
        let all = &found.candidates[candidate].pieces;
        for (index, piece) in all.iter().enumerate().filter(|(index, _)| pieces.contains(index)) {
            let Outline { node, file: File { name, .. }, .. } = found.survey.outlines[piece.outline];
            let (mut bytes, mut decoder) = (self.open(node, name).await?, Decoder::default());
            loop {
                let Some(frame) = decoder.next_frame().map_err(|error| error.within(self.peers.describe(node)))? else {
                    let changed = || Error::damaged("a copy changed while it was being read. Try again");
                    decoder.feed(&patiently(bytes.message()).await?.ok_or_else(changed)?.data);
                    continue;
                };
                // A log begins before the snapshot that it goes with.
                if index == 0 || frame.revision > all[index - 1].revision {
                    on_writes.take(frame.writes).await?;
                }
                if frame.revision >= piece.revision {
                    break;
                }
            }
        }
        Ok(())
    }
}

/// What is done with the writes of a copy.
pub trait Sink: Send {
    fn take(&mut self, writes: Vec<Write>) -> impl Future<Output = Result<()>> + Send;
}

impl<F: FnMut(Write) + Send> Sink for F {
    async fn take(&mut self, writes: Vec<Write>) -> Result<()> {
        writes.into_iter().for_each(self);
        Ok(())
    }
}

impl Findings {
    fn add(&mut self, node: NodeId, address: String, summary: Summary) {
        let Summary { file, after, stops, history, quorum, written_ms, is_periodic, problem } = summary;
        let history = history.as_ref().map_or_else(|| History::beginning_with(file.name.epoch), History::parse);
        let (history, quorum) = (history.at(stops.last().copied().unwrap_or(0)), quorum.unwrap_or_default());
        let listed = quorum.nodes.into_iter().filter_map(|node| Some((NodeId::parse(&node.id).ok()?, node.address)));
        let listed = BTreeMap::from_iter(listed);
        let quorum = Quorum { nodes: listed.keys().copied().collect(), holders: quorum.holders as usize };
        self.survey.outlines.push(Outline { node, file, history, after, stops, quorum, is_periodic });
        self.written_ms.push(written_ms);
        self.addresses.extend(listed);
        self.damaged.extend(problem.map(|problem| (address, problem)));
    }

    /// The file that a candidate ends with, and when that was written.
    pub fn tip(&self, candidate: usize) -> (&Outline<NodeId>, Option<u64>) {
        let tip = self.candidates[candidate].pieces.last().map_or(0, |piece| piece.outline);
        (&self.survey.outlines[tip], self.written_ms[tip])
    }
}
