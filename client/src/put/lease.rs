//! Keeps the shards of a put from being collected, and abandons them if the put is dropped.

use restripe_model::{Group, limits};
use restripe_proto::v1;
use restripe_transfer::{GroupPage, call};
use tokio::time::Instant;
use tokio_util::task::AbortOnDropHandle;

use crate::{Client, Error, Result, objects::no_cheap_repair};

pub struct Lease {
    pub client: Client,
    /// Names the content that is being written.
    pub id: Vec<u8>,
    /// The group that came with it, and when.
    allocated: Option<(v1::Groups, Instant)>,
    is_open: bool,
    _renewing: AbortOnDropHandle<()>,
}

impl Lease {
    pub async fn begin(client: &Client, request: v1::BeginPutRequest) -> Result<Self> {
        let asks_cheap_repair = request.cheap_repair;
        let v1::BeginPutResponse { upload: id, cheap_repair, allocated } = call!(client, begin_put, request).await?;
        let (renewer, renewed) = (client.clone(), v1::Id { id: id.clone() });
        let renewing = tokio::spawn(async move {
            loop {
                tokio::time::sleep(limits::LEASE_RENEWAL).await;
                // If the put does lapse, its next step finds out.
                call!(renewer, renew, renewed.clone()).await.ok();
            }
        });
        let allocated = allocated.map(|groups| (groups, Instant::now()));
        let lease =
            Self { client: client.clone(), id, allocated, is_open: true, _renewing: AbortOnDropHandle::new(renewing) };
        if cheap_repair == asks_cheap_repair { Ok(lease) } else { Err(lease.give_up(no_cheap_repair()).await) }
    }

    /// The group that was allocated as the put began, unless its nodes were chosen too long ago to rely on.
    pub fn take_group(&mut self) -> Option<Group> {
        let (groups, _) = self.allocated.take().filter(|(_, since)| since.elapsed() < limits::LEASE_RENEWAL)?;
        self.client.shared.layouts.accept(0, groups).and_then(GroupPage::into_first).ok()
    }

    /// For a put that has been committed.
    pub fn close(&mut self) {
        self.is_open = false;
    }

    /// Ends the lease with the outcome of the put's commit.
    pub async fn end<T>(mut self, outcome: Result<T>) -> Result<T> {
        match outcome {
            Ok(_) => self.close(),
            Err(error) => return Err(self.give_up(error).await),
        }
        outcome
    }

    /// Frees the put's space now if it can, and else leaves it to expire.
    pub async fn give_up(mut self, cause: Error) -> Error {
        self.is_open = false;
        let abort = call!(self.client, abort, v1::Id { id: self.id.clone() });
        tokio::time::timeout(limits::LEASE_RENEWAL, abort).await.ok();
        cause
    }
}

impl Drop for Lease {
    fn drop(&mut self) {
        if let (true, Ok(runtime)) = (self.is_open, tokio::runtime::Handle::try_current()) {
            let (client, id) = (self.client.clone(), std::mem::take(&mut self.id));
            runtime.spawn(async move { call!(client, abort, v1::Id { id }).await });
        }
    }
}
