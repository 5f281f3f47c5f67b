//! Finds the newest copy of the catalog among the nodes that answer, and judges whether there can be a newer.

use std::{
    cmp::Reverse,
    collections::{BTreeMap, BTreeSet},
    time::Duration,
};

use futures::future::join_all;
use restripe_common::{Error, ErrorKind, Result};
use restripe_model::{ClusterId, NodeId};
use restripe_proto::v1::{self, CopyFile, CopyFrame, copy_frame::Quorum};
use restripe_rpc::Dialer;
use restripe_transfer::Peers;
use tokio::time::timeout;
use tonic::Streaming;

use super::format::Decoder;

const LIST_TIMEOUT: Duration = Duration::from_secs(5);
const READ_TIMEOUT: Duration = Duration::from_secs(30);

/// One file on one node, and what it holds.
#[derive(Clone)]
pub struct Source {
    node: NodeId,
    file: CopyFile,
    /// The revision that its first frame follows, and the one that its last sound frame reaches.
    after: u64,
    revision: u64,
    pub frames: usize,
    quorum: Option<Quorum>,
    taken_ms: Option<u64>,
    is_sound: bool,
}

/// The newest copy that could be put together.
pub struct Found {
    /// A snapshot, then logs.
    pub sources: Vec<Source>,
    pub taken_ms: Option<u64>,
    /// The addresses of nodes that did not answer, or whose files are damaged.
    pub silent: Vec<String>,
    /// A newer copy may be on those.
    pub is_in_doubt: bool,
}

pub struct Frames {
    pieces: Streaming<v1::CopyBytes>,
    decoder: Decoder,
}

impl Frames {
    pub async fn next(&mut self) -> Result<Option<CopyFrame>> {
        loop {
            if let Some(frame) = self.decoder.next_frame()? {
                return Ok(Some(frame));
            }
            let piece = timeout(READ_TIMEOUT, self.pieces.message()).await.map_err(|_| Error::slow("no answer"))??;
            let Some(piece) = piece else { return Ok(None) };
            self.decoder.feed(&piece.data);
        }
    }
}

/// The nodes of one cluster that have answered, each with its files.
pub struct Search {
    pub cluster: ClusterId,
    peers: Peers,
    pub listings: BTreeMap<NodeId, v1::CopyFiles>,
}

impl Search {
    pub async fn new(dialer: &Dialer, cluster: ClusterId, nodes: BTreeMap<NodeId, String>) -> Result<Self> {
        let (peers, listings) =
            (Peers::new(dialer.clone()), nodes.keys().map(|&node| (node, Default::default())).collect());
        let nodes =
            nodes.into_iter().map(|(id, address)| v1::NodeInfo { id: id.to_vec(), address, ..Default::default() });
        peers.learn(&v1::Directory { cluster: cluster.to_vec(), nodes: nodes.collect() })?;
        let mut search = Self { cluster, peers, listings };
        search.list(0).await;
        Ok(search)
    }

    /// Has the nodes refuse epochs before `fence`, and then list their files. Returns whether those have changed.
    pub async fn list(&mut self, fence: u64) -> bool {
        let peers = &self.peers;
        let list = |&node: &NodeId| async move {
            let answer =
                timeout(LIST_TIMEOUT, peers.node(node).ok()?.list_copies(v1::ListCopiesRequest { fence })).await;
            let mut listing = answer.ok()?.ok()?.into_inner();
            listing.files.sort_by_key(|file| (file.epoch, file.generation, file.is_snapshot));
            Some((node, listing))
        };
        let listings = join_all(Vec::from_iter(self.listings.keys().map(list))).await.into_iter().flatten().collect();
        let before = std::mem::replace(&mut self.listings, listings);
        !before
            .iter()
            .map(|(node, own)| (node, &own.files))
            .eq(self.listings.iter().map(|(node, own)| (node, &own.files)))
    }

    pub fn describe(&self) -> String {
        let addresses: Vec<String> =
            self.listings.keys().take(3).filter_map(|&node| self.peers.address(node)).collect();
        format!(
            "cluster {} ({}{})",
            self.cluster,
            addresses.join(", "),
            if self.listings.len() > 3 { " and more" } else { "" }
        )
    }

    pub fn furthest_epoch(&self) -> u64 {
        self.listings.values().filter_map(|listing| listing.furthest).map(|position| position.epoch).max().unwrap_or(0)
    }

    pub async fn open(&self, Source { node, file, .. }: &Source) -> Result<Frames> {
        let answer = timeout(READ_TIMEOUT, self.peers.node(*node)?.read_copy(*file)).await;
        Ok(Frames { pieces: answer.map_err(|_| Error::slow("no answer"))??.into_inner(), decoder: Decoder::default() })
    }

    /// Reads a file through, as far as it is sound.
    async fn verify(&self, node: NodeId, file: CopyFile) -> Result<Source> {
        let mut source =
            Source { node, file, after: 0, revision: 0, frames: 0, quorum: None, taken_ms: None, is_sound: false };
        let reading = async {
            let mut frames = self.open(&source).await?;
            while let Some(frame) = frames.next().await? {
                source.after = if source.frames == 0 { frame.after } else { source.after };
                (source.revision, source.frames, source.taken_ms) = (frame.revision, source.frames + 1, frame.taken_ms);
                source.quorum = frame.quorum.or(source.quorum.take());
            }
            Ok::<(), Error>(())
        };
        match reading.await {
            Err(error) if error.kind() == ErrorKind::Refused => return Err(error),
            Err(error) => tracing::warn!("{}: {error}", self.peers.describe(node)),
            // Only a snapshot's last frame has a quorum.
            Ok(()) => source.is_sound = !file.is_snapshot || source.quorum.is_some(),
        }
        Ok(source)
    }

    /// The newest copy, or that of `epoch`.
    pub async fn find(&self, epoch: Option<u64>) -> Result<Found> {
        let mut files: Vec<(NodeId, CopyFile)> =
            self.listings.iter().flat_map(|(&node, own)| own.files.iter().map(move |&file| (node, file))).collect();
        files.retain(|(_, file)| epoch.is_none_or(|epoch| file.epoch == epoch));
        files.sort_by_key(|(_, file)| Reverse((file.epoch, file.generation)));
        let (mut snapshot, mut damaged) = (None, BTreeSet::new());
        for &(node, file) in files.iter().filter(|(_, file)| file.is_snapshot) {
            snapshot = Some(self.verify(node, file).await?).filter(|source| source.is_sound);
            if snapshot.is_some() {
                break;
            }
            damaged.insert(node);
        }
        let snapshot = snapshot.ok_or_else(|| self.no_copy(epoch))?;
        let (base, mut logs) = (snapshot.file, Vec::new());
        for &(node, file) in files
            .iter()
            .rev()
            .filter(|(_, file)| !file.is_snapshot && file.epoch == base.epoch && file.generation >= base.generation)
        {
            logs.push(self.verify(node, file).await?);
        }
        damaged.extend(logs.iter().filter(|log| !log.is_sound).map(|log| log.node));
        let (sources, has_gap) = chain(snapshot, logs);

        let Quorum { nodes, holders } =
            sources.iter().rev().find_map(|source| source.quorum.clone()).unwrap_or_default();
        let is_silent = |id: NodeId| !self.listings.contains_key(&id) || damaged.contains(&id);
        let silent: Vec<String> = nodes
            .into_iter()
            .filter(|node| NodeId::parse(&node.id).is_ok_and(is_silent))
            .map(|node| node.address)
            .collect();
        // Signs of a later copy than any that answers. A fence alone, at revision 0, is no such sign.
        let newest = (base.epoch, sources[sources.len() - 1].file.generation);
        let has_later_log = files.iter().any(|(_, file)| !file.is_snapshot && file.epoch > base.epoch);
        let has_later_base = self.latest_base().is_some_and(|base| (base.epoch, base.generation) > newest);
        let mut positions = self.listings.values().filter_map(|listing| listing.furthest);
        let has_later_epoch = positions.any(|position| position.epoch > base.epoch && position.revision > 0);
        let may_be_newer =
            epoch.is_none() && (has_later_log || has_later_base || (has_later_epoch && !silent.is_empty()));
        let is_in_doubt = has_gap || may_be_newer || silent.len() >= holders.max(1) as usize;
        let holders = self.latest_base().filter(|_| may_be_newer).into_iter().flat_map(|base| base.holders.clone());
        let is_answering =
            |address: &String| self.listings.keys().any(|&node| self.peers.address(node).as_ref() == Some(address));
        let silent = BTreeSet::from_iter(silent.into_iter().chain(holders.filter(|address| !is_answering(address))));
        Ok(Found { taken_ms: sources[0].taken_ms, sources, silent: Vec::from_iter(silent), is_in_doubt })
    }

    fn latest_base(&self) -> Option<&v1::CopyBase> {
        self.listings
            .values()
            .filter_map(|listing| listing.base.as_ref())
            .max_by_key(|base| (base.epoch, base.generation))
    }

    fn no_copy(&self, epoch: Option<u64>) -> Error {
        let advice = match (epoch, self.latest_base()) {
            (Some(epoch), _) => format!(" of epoch {epoch}"),
            (None, Some(base)) => {
                format!(". The copies were on {}. Start one of those, or restore a backup", base.holders.join(", "))
            }
            (None, None) => ". Start the others, or restore a backup".to_owned(),
        };
        Error::refused(format!(
            "too few nodes answer: none of these {} has a sound copy of the catalog{advice}",
            self.listings.len()
        ))
    }
}

/// The snapshot and the logs that carry it furthest, and whether some log is out of its reach.
fn chain(snapshot: Source, mut logs: Vec<Source>) -> (Vec<Source>, bool) {
    logs.retain(|log| log.frames > 0);
    logs.sort_by_key(|log| (log.file.generation, Reverse(log.frames)));
    logs.dedup_by_key(|log| log.file.generation);
    let (mut revision, mut sources, mut has_gap) = (snapshot.revision, vec![snapshot], false);
    for log in logs {
        has_gap |= log.after > revision;
        if (log.after..=log.revision).contains(&revision) {
            revision = log.revision;
            sources.push(log);
        }
    }
    (sources, has_gap)
}
