//! What a reader or a writer asks the coordinator.

use std::num::NonZero;

use async_trait::async_trait;
use bytes::Bytes;
use lru::LruCache;
use parking_lot::Mutex;
use restripe_codes::Code;
use restripe_common::{Error, Result};
use restripe_model::{CodeId, ContentId, Group, NodeId, code_error};
use restripe_proto::{checksum::crc, v1};

use crate::{Peers, call, rpc::Coordinators};

const CACHED_CODES: NonZero<usize> = NonZero::new(64).unwrap();

pub fn replaced() -> Error {
    Error::conflict("the object was overwritten or deleted while it was being read")
}

/// One or more consecutive groups, or all the bytes of an inline pack, which has none.
#[derive(Clone)]
pub struct GroupPage {
    pub groups: Vec<Group>,
    pub inline: Option<Bytes>,
}

impl GroupPage {
    /// Fails unless the first group holds the byte at `offset`, and the others follow it.
    pub fn starting_at(offset: u64, groups: Vec<Group>) -> Result<Self> {
        let is_whole = groups.first().is_some_and(|first| (first.offset..first.end()).contains(&offset))
            && groups.windows(2).all(|pair| pair[0].end() == pair[1].offset);
        is_whole.then_some(Self { groups, inline: None }).ok_or_else(replaced)
    }

    pub fn of_inline(data: Bytes) -> Self {
        Self { groups: Vec::new(), inline: Some(data) }
    }

    pub fn into_first(self) -> Result<Group> {
        self.groups.into_iter().next().ok_or_else(replaced)
    }
}

#[async_trait]
pub trait Layouts: Send + Sync {
    /// The stored matrix is the truth of a code, so it is fetched and never derived.
    async fn code(&self, id: CodeId) -> Result<Code>;

    async fn groups_from(&self, content: ContentId, offset: u64) -> Result<GroupPage>;

    async fn allocate(&self, request: v1::AllocateRequest) -> Result<Group>;

    async fn seal(&self, request: v1::SealRequest) -> Result<()>;
}

/// Asks over gRPC, and tells `peers` what the answers say of the nodes.
pub struct RemoteLayouts {
    coordinators: Coordinators,
    peers: Peers,
    codes: Mutex<LruCache<CodeId, Code>>,
}

impl RemoteLayouts {
    pub fn new(coordinators: Coordinators, peers: Peers) -> Self {
        Self { coordinators, peers, codes: Mutex::new(LruCache::new(CACHED_CODES)) }
    }

    fn coordinators(&self) -> &Coordinators {
        &self.coordinators
    }

    /// Also for groups that came with the answer to another call.
    pub fn accept(&self, offset: u64, answer: v1::Groups) -> Result<GroupPage> {
        if !answer.inline.is_empty() {
            let page = (crc(&answer.inline) == answer.inline_checksum).then(|| GroupPage::of_inline(answer.inline));
            return page.ok_or_else(|| Error::damaged("bytes were damaged on their way from the coordinator"));
        }
        let directory = answer.directory.unwrap_or_default();
        self.peers.learn(&directory)?;
        for node in &directory.nodes {
            self.peers.health().note_report(NodeId::parse(&node.id)?, node.up);
        }
        GroupPage::starting_at(offset, answer.groups.iter().map(Group::parse).collect::<Result<_>>()?)
    }
}

#[async_trait]
impl Layouts for RemoteLayouts {
    async fn code(&self, id: CodeId) -> Result<Code> {
        if let Some(code) = self.codes.lock().get(&id) {
            return Ok(code.clone());
        }
        let matrix = call!(self, get_code, v1::Id { id: id.to_vec() }).await?;
        let code = Code::from_bytes(&matrix.stored).map_err(code_error)?;
        Ok(self.codes.lock().get_or_insert(id, || code).clone())
    }

    async fn groups_from(&self, content: ContentId, offset: u64) -> Result<GroupPage> {
        let request = v1::ListGroupsRequest { content: content.to_vec(), offset, reads_packs: true };
        self.accept(offset, call!(self, list_groups, request).await?)
    }

    async fn allocate(&self, request: v1::AllocateRequest) -> Result<Group> {
        self.accept(request.offset, call!(self, allocate, request).await?)?.into_first()
    }

    async fn seal(&self, request: v1::SealRequest) -> Result<()> {
        call!(self, seal, request).await.map(drop)
    }
}
