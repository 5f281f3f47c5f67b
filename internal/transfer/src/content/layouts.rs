//! What a reader or a writer asks the coordinator.

use std::num::NonZero;

use async_trait::async_trait;
use lru::LruCache;
use parking_lot::Mutex;
use restripe_codes::Code;
use restripe_common::{Error, Result};
use restripe_model::{CodeId, ContentId, Group, NodeId, code_error};
use restripe_proto::v1;

use crate::{Peers, call, rpc::Coordinators};

const CACHED_CODES: NonZero<usize> = NonZero::new(64).unwrap();

pub fn replaced() -> Error {
    Error::conflict("the object was overwritten or deleted while it was being read")
}

/// One or more consecutive groups.
#[derive(Clone)]
pub struct GroupPage {
    pub groups: Vec<Group>,
}

impl GroupPage {
    /// Fails unless the first group holds the byte at `offset`, and the others follow it.
    pub fn starting_at(offset: u64, groups: Vec<Group>) -> Result<Self> {
        let is_whole = groups.first().is_some_and(|first| (first.offset..first.end()).contains(&offset))
            && groups.windows(2).all(|pair| pair[0].end() == pair[1].offset);
        is_whole.then_some(Self { groups }).ok_or_else(replaced)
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

    fn accept(&self, offset: u64, answer: v1::Groups) -> Result<GroupPage> {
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
        Ok(self.accept(request.offset, call!(self, allocate, request).await?)?.groups.swap_remove(0))
    }

    async fn seal(&self, request: v1::SealRequest) -> Result<()> {
        call!(self, seal, request).await.map(drop)
    }
}
