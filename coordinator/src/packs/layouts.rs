//! Answers the coordinator's own reads and writes as it would a client's, with no gRPC in between.

use std::sync::Arc;

use async_trait::async_trait;
use derive_new::new;
use restripe_codes::Code;
use restripe_common::Result;
use restripe_model::{CodeId, ContentId, Group};
use restripe_proto::v1;
use restripe_transfer::{GroupPage, Layouts};

use crate::{
    catalog::{Catalog, codes},
    membership::Membership,
    namespace::{Allocation, NewGroups, Objects},
};

#[derive(new)]
pub struct LocalLayouts {
    catalog: Arc<Catalog>,
    membership: Arc<Membership>,
    objects: Arc<Objects>,
    groups: Arc<NewGroups>,
}

#[async_trait]
impl Layouts for LocalLayouts {
    async fn code(&self, id: CodeId) -> Result<Code> {
        codes::get(&self.catalog, id).await
    }

    async fn groups_from(&self, content: ContentId, offset: u64) -> Result<GroupPage> {
        if let Some(inline) = self.objects.inline(content).await? {
            return Ok(GroupPage::of_inline(inline.data));
        }
        let groups = self.objects.groups_from(content, offset).await?;
        self.membership.load_nodes_of(&groups).await?;
        GroupPage::starting_at(offset, groups)
    }

    async fn allocate(&self, request: v1::AllocateRequest) -> Result<Group> {
        // A repack can wait until the nodes are back.
        self.groups.allocate(Allocation::parse(request, false)?).await
    }

    async fn seal(&self, request: v1::SealRequest) -> Result<()> {
        self.groups.seal(&request).await
    }
}
