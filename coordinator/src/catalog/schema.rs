//! The types of the catalog's records, and their stored form.
//!
//! Records are stored as protobuf messages, where a variant can only be told by which fields are empty. They are
//! parsed here, once, and a record that fits no variant counts as damaged.

use prost::Message;
use restripe_codes::{Code, Plan};
use restripe_common::{Error, Result};
use restripe_model::{
    AccessKey, Bucket, ClusterId, Content, ContentId, Group, InlinePack, NodeId, Object, ObjectSpec, Owner, PartId,
    RecordId, RuleSet, Shard, Upload, code_error,
    copies::{Wire, history_in},
};
use restripe_proto::v1;
use restripe_replication::History;

pub trait Record: Clone + Send + Sync + 'static {
    fn to_bytes(&self) -> Vec<u8>;
    fn from_bytes(bytes: &[u8]) -> Result<Self>;
}

/// Each entry gives a type, how to make its message, and how to parse one.
macro_rules! records {
    ($($name:ty: $message:expr, $parse:expr;)*) => {$(
        impl Record for $name {
            fn to_bytes(&self) -> Vec<u8> {
                $message(self).encode_to_vec()
            }

            fn from_bytes(bytes: &[u8]) -> Result<Self> {
                Message::decode(bytes).map_err(Error::damaged).and_then($parse)
            }
        }
    )*};
}

records! {
    AccessKey: Self::message, Self::parse;
    Bucket: Self::message, Self::parse;
    ClusterRecord: Self::message, Self::parse;
    Content: Self::message, Self::parse;
    Group: Self::message, |group| Self::parse(&group);
    InlinePack: Self::message, Self::parse;
    Intent: Self::message, Self::parse;
    NodeRecord: Self::message, Self::parse;
    Object: Self::message, Self::parse;
    RuleSet: Self::message, Self::parse;
    Trash: Self::message, Self::parse;
    Upload: Self::message, Self::parse;
    v1::AccessKey: Self::clone, Ok;
    v1::AssembleRequest: Self::clone, Ok;
    v1::Clock: Self::clone, Ok;
    v1::Departure: Self::clone, Ok;
    v1::Filling: Self::clone, Ok;
    v1::Hold: Self::clone, Ok;
    v1::Job: Self::clone, Ok;
    v1::KnownKey: Self::clone, Ok;
    v1::Lane: Self::clone, Ok;
    v1::PackMembers: Self::clone, Ok;
    v1::PartList: Self::clone, Ok;
    v1::Receipt: Self::clone, Ok;
    v1::Schedule: Self::clone, Ok;
    v1::Share: Self::clone, Ok;
    v1::Sweep: Self::clone, Ok;
    v1::Usage: Self::clone, Ok;
}

impl Record for Code {
    fn to_bytes(&self) -> Vec<u8> {
        self.to_bytes()
    }

    fn from_bytes(bytes: &[u8]) -> Result<Self> {
        Self::from_bytes(bytes).map_err(code_error)
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Phase {
    #[default]
    Open,
    /// A backup is being written into the catalog. Until that ends, nothing that it says may be acted on.
    Restoring,
}

#[derive(Clone, Debug, Default)]
pub struct ClusterRecord {
    pub id: ClusterId,
    pub phase: Phase,
    pub history: History,
    /// The open epoch ends just before the transaction that writes this. It cannot know its own revision beforehand.
    pub is_closing: bool,
    /// While this is behind the history's origin, shards that the catalog does not know may belong to a newer copy.
    pub settled_epoch: u64,
    /// The run of a coordinator that last began on this catalog, which tells the catalog from any copy of it.
    pub run: RecordId,
    /// The format that all the records have been brought to.
    pub format: u32,
}

impl ClusterRecord {
    /// False from a restore or a recovery, until `gc` has found or made the nodes to agree with it.
    pub fn is_settled(&self) -> bool {
        self.settled_epoch == self.history.origin
    }

    fn parse(record: v1::ClusterRecord) -> Result<Self> {
        Ok(Self {
            id: ClusterId::parse(&record.id)?,
            phase: if record.restoring { Phase::Restoring } else { Phase::Open },
            history: history_in(&record),
            is_closing: record.is_closing,
            settled_epoch: record.settled_epoch,
            run: RecordId::parse(&record.run).unwrap_or_default(),
            format: record.format,
        })
    }

    fn message(&self) -> v1::ClusterRecord {
        v1::ClusterRecord {
            id: self.id.to_vec(),
            epoch: self.history.origin,
            restoring: self.phase == Phase::Restoring,
            settled_epoch: self.settled_epoch,
            history: Some(self.history.message()),
            is_closing: self.is_closing,
            run: self.run.to_vec(),
            format: self.format,
            ..Default::default()
        }
    }
}

/// What is intended for a node. How it is doing is observed, and never stored.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct NodeRecord {
    pub id: NodeId,
    pub address: String,
    /// As the node gave it. See [`NodeRecord::host`].
    pub host: String,
    pub zone: String,
    pub folder: String,
    pub draining: bool,
    /// False for a node of 0.1.0.
    pub keeps_copies: bool,
    /// Nodes that were down when this one first appeared in their place.
    pub replaces: Vec<NodeId>,
}

impl NodeRecord {
    /// The name that it was given, or else the one in its address.
    pub fn host(&self) -> String {
        let in_address = || self.address.rsplit_once(':').map_or("", |(host, _)| host).trim_matches(['[', ']']);
        if self.host.is_empty() { in_address().to_lowercase() } else { self.host.clone() }
    }

    fn parse(
        v1::NodeInfo { id, address, host, zone, folder, draining, keeps_copies, replaces, .. }: v1::NodeInfo,
    ) -> Result<Self> {
        let replaces = replaces.iter().map(|id| NodeId::parse(id)).collect::<Result<_>>()?;
        Ok(Self { id: NodeId::parse(&id)?, address, host, zone, folder, draining, keeps_copies, replaces })
    }

    fn message(&self) -> v1::NodeInfo {
        let Self { id, address, host, zone, folder, draining, keeps_copies, replaces } = self.clone();
        let replaces = replaces.into_iter().map(NodeId::to_vec).collect();
        v1::NodeInfo {
            id: id.to_vec(),
            address,
            host,
            zone,
            folder,
            draining,
            keeps_copies,
            replaces,
            ..Default::default()
        }
    }
}

/// A write in progress.
#[derive(Clone, Debug)]
pub enum Intent {
    /// The groups of a new content are being written, for an object or for a part of one.
    Put { content: ContentId, spec: ObjectSpec, part: Option<PartId> },
    /// The same for a pack.
    Pack { content: ContentId, plan: Plan, kind: Owner },
    /// This run of a coordinator is writing new shards for some groups.
    Rework { shards: Vec<Shard>, owner: RecordId },
}

impl Intent {
    /// The shards that no group names yet. A put has none: it records each group before writing it.
    pub fn shards(&self) -> &[Shard] {
        if let Self::Rework { shards, .. } = self { shards } else { &[] }
    }

    fn parse(intent: v1::Intent) -> Result<Self> {
        let owner = Owner::parse(&intent.part, intent.pack())?;
        Ok(match intent.upload.map(Object::parse).transpose()? {
            Some(Object { content, plan, .. }) if owner.is_pack() => Self::Pack { content, plan, kind: owner },
            Some(object) => Self::Put { content: object.content, spec: object.into_spec(), part: owner.part() },
            None => Self::Rework { shards: Shard::parse_all(&intent.shards)?, owner: RecordId::parse(&intent.owner)? },
        })
    }

    fn message(&self) -> v1::Intent {
        let mut intent =
            v1::Intent { shards: self.shards().iter().map(Shard::message).collect(), ..Default::default() };
        let (content, spec, owner) = match self.clone() {
            Self::Put { content, spec, part } => (content, spec, part.map_or(Owner::Object, Owner::Part)),
            Self::Pack { content, plan, kind } => (content, ObjectSpec::new("", plan), kind),
            Self::Rework { owner, .. } => return v1::Intent { owner: owner.to_vec(), ..intent },
        };
        (intent.upload, (intent.part, intent.pack)) = (Some(spec.empty_object(content).message()), owner.fields());
        intent
    }
}

/// What becomes of the shards of records that are dropped.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Disposal {
    DeleteShards,
    /// This catalog is an old copy, and a newer one may have committed them.
    KeepShards,
    /// They are of a gathered pack that was not finished. If this catalog is an old copy, it may have been finished
    /// since, and be the only place of some objects. So they are kept if any small object is lost.
    KeepIfNeeded,
}

/// What nothing refers to any more.
#[derive(Clone, Debug)]
pub enum Trash {
    Shards(Vec<Shard>),
    /// All the groups of one content.
    Content(ContentId, Disposal),
    /// Several contents, which the collector first gives a record each.
    Contents(Vec<ContentId>),
    /// The parts of an upload that has ended, and the content that they were being assembled into if it was aborted.
    Upload {
        id: ContentId,
        content: Option<ContentId>,
        disposal: Disposal,
    },
}

impl Trash {
    pub fn contents(&self) -> &[ContentId] {
        match self {
            Self::Shards(_) => &[],
            Self::Content(content, _) => std::slice::from_ref(content),
            Self::Contents(contents) => contents,
            Self::Upload { content, .. } => content.as_slice(),
        }
    }

    pub fn shards(&self) -> &[Shard] {
        if let Self::Shards(shards) = self { shards } else { &[] }
    }

    fn parse(trash: v1::Trash) -> Result<Self> {
        let id = |bytes: &[u8]| (!bytes.is_empty()).then(|| ContentId::parse(bytes)).transpose();
        let disposal = match (trash.keep_shards, trash.keep_if_needed) {
            (true, _) => Disposal::KeepShards,
            (_, true) => Disposal::KeepIfNeeded,
            _ => Disposal::DeleteShards,
        };
        Ok(match (id(&trash.upload)?, id(&trash.content)?) {
            (Some(id), content) => Self::Upload { id, content, disposal },
            (None, Some(content)) => Self::Content(content, disposal),
            (None, None) if !trash.contents.is_empty() => {
                Self::Contents(trash.contents.iter().map(|id| ContentId::parse(id)).collect::<Result<_>>()?)
            }
            (None, None) => Self::Shards(Shard::parse_all(&trash.shards)?),
        })
    }

    fn message(&self) -> v1::Trash {
        let mut contents = Vec::from_iter(self.contents().iter().map(|id| id.to_vec()));
        let content = if let Self::Contents(_) = self { Vec::new() } else { contents.pop().unwrap_or_default() };
        v1::Trash {
            shards: self.shards().iter().map(Shard::message).collect(),
            content,
            contents,
            upload: if let Self::Upload { id, .. } = self { id.to_vec() } else { vec![] },
            keep_if_needed: matches!(self, Self::Content(_, Disposal::KeepIfNeeded)),
            keep_shards: matches!(
                self,
                Self::Content(_, Disposal::KeepShards) | Self::Upload { disposal: Disposal::KeepShards, .. }
            ),
        }
    }
}
