//! The one gate that every call passes. A handler can reach the coordinator's parts only by saying what kind of call it
//! is, so none can leave out a check.
//!
//! | kind | is let in | is answered |
//! |---|---|---|
//! | [`Gate::inspect`] | always | at once |
//! | [`Gate::step`] | if the catalog may be read | at once |
//! | [`Gate::read`] | the same | once any change that it may have seen is on the nodes |
//! | [`Gate::change`], [`Gate::delete`] | if the catalog is served, and can be copied | once all that is in it is on the nodes |
//!
//! Where the database keeps the copies, "on the nodes" means only that they have been told of it, and reads do not wait.
//!
//! An error waits as an answer does, since "there is no such key" acknowledges a delete too.

use std::{ops::Range, pin::Pin, sync::Arc};

use prost::Message;
use restripe_common::{Error, ErrorKind, Platform, Result, Safeguard};
use restripe_replication::Access;
use restripe_transfer::rpc::header;
use tonic::Request;

use crate::{
    catalog::{Call, CallName, Catalog, LOST, RawKey},
    legacy,
    membership::Membership,
};

pub fn name_of<T: Message>(request: &Request<T>) -> CallName {
    let id = request.metadata().get(header::CALL).and_then(|id| id.to_str().ok()?.parse().ok());
    id.map_or_else(|| legacy::name_of_call(request.get_ref()), CallName::Id)
}

#[derive(derive_new::new)]
pub struct Gate<P> {
    platform: Arc<dyn Platform>,
    catalog: Arc<Catalog>,
    membership: Arc<Membership>,
    parts: P,
}

impl<P> Gate<P> {
    /// For `status`, for the nodes' own calls, and for the commands that rescue a catalog.
    pub fn inspect(&self) -> &P {
        &self.parts
    }

    /// For a step whose loss the caller would notice, such as those of a put before its commit.
    pub async fn step<'a, T, F: Future<Output = Result<T>>>(&'a self, work: impl FnOnce(&'a P) -> F) -> Result<T> {
        self.catalog.admit(Access::Read).await?;
        let (source, outcome) = (self.catalog.source(), work(&self.parts).await);
        self.catalog.vet_server().await?;
        self.catalog.check(Access::Read).and(self.catalog.check_origin(source)).and(outcome)
    }

    /// `ranges` has the keys of the records that the answer tells of.
    pub async fn read<'a, T, F: Future<Output = Result<T>>>(
        &'a self,
        ranges: &[Range<RawKey>],
        work: impl FnOnce(&'a P) -> F,
    ) -> Result<T> {
        let outcome = self.step(work).await;
        if let Some(revision) = self.catalog.copied().needed_for(ranges).filter(|_| self.waits_for_copies()) {
            let waiting = self.catalog.copied().wait_for(revision.min(self.catalog.engine().revision().await?)).await;
            waiting.map_err(|error| error.within("this was changed a moment ago, and that is not yet safe"))?;
        }
        outcome
    }

    /// For a change that uses up a record of its own, as a put does its intent, and so cannot take effect twice.
    pub async fn change<'a, T, F: Future<Output = Result<T>>>(&'a self, work: impl FnOnce(&'a P) -> F) -> Result<T> {
        self.catalog.admit(Access::Change).await?;
        self.catalog.copied().check_clear().await?;
        self.safely(Box::pin(work(&self.parts))).await
    }

    /// The same for a delete, which may be what makes room for the copies.
    pub async fn delete<'a, T, F: Future<Output = Result<T>>>(&'a self, work: impl FnOnce(&'a P) -> F) -> Result<T> {
        self.catalog.admit(Access::Change).await?;
        self.check_has_nodes().await?;
        match self.catalog.copied().check_clear().await {
            Err(error) if error.kind() != ErrorKind::Full => Err(error),
            _ => self.safely(Box::pin(work(&self.parts))).await,
        }
    }

    /// For any other change. `repeated` is the answer to a call that has already taken effect. Without it, `work` has to
    /// find the answer, and can change nothing.
    pub async fn change_once<'a, T, F: Future<Output = Result<T>>>(
        &'a self,
        name: CallName,
        repeated: Option<T>,
        work: impl FnOnce(&'a P) -> F,
    ) -> Result<T> {
        self.change(|parts| self.once(name, repeated, Box::pin(work(parts)))).await
    }

    /// The same for a delete.
    pub async fn delete_once<'a, T, F: Future<Output = Result<T>>>(
        &'a self,
        name: CallName,
        work: impl FnOnce(&'a P) -> F,
    ) -> Result<T> {
        self.delete(|parts| self.once(name, None, Box::pin(work(parts)))).await
    }

    /// For starting a job, which has to work while the copies cannot be written, since it may be what cures that.
    pub async fn step_once<'a, T, F: Future<Output = Result<T>>>(
        &'a self,
        name: CallName,
        work: impl FnOnce(&'a P) -> F,
    ) -> Result<T> {
        self.step(|parts| self.once(name, None, Box::pin(work(parts)))).await
    }

    /// A catalog with no nodes may be a lost one, whose nodes are down. It cannot say that anything is absent.
    pub async fn check_has_nodes(&self) -> Result<()> {
        if self.membership.table().is_empty() {
            self.membership.load().await?;
        }
        if self.membership.table().is_empty() { Err(Error::refused(LOST)) } else { Ok(()) }
    }

    async fn once<T>(&self, name: CallName, repeated: Option<T>, work: impl Future<Output = Result<T>>) -> Result<T> {
        if !self.platform.has_safeguard(Safeguard::CallOnce) {
            return work.await;
        }
        let (call, earlier) = self.catalog.begin_call(name).await?;
        if let (Some(()), Some(answer)) = (earlier.transpose()?, repeated) {
            return Ok(answer);
        }
        let outcome = call.run(work).await;
        call.pass_on();
        // The caller does not repeat a call that is refused, and no try of one that is wrong can work.
        let is_final =
            |error: &Error| matches!(error.kind(), ErrorKind::Refused | ErrorKind::Conflict | ErrorKind::NotFound);
        if outcome.as_ref().err().is_none_or(is_final) {
            match self.catalog.end_call(&call, outcome.as_ref().err()).await {
                Err(error) if !self.catalog.condition().is_unwritable() => return Err(error),
                _ => {}
            }
        }
        outcome
    }

    /// `work` is boxed, or each layer here would double its size, and an unoptimised build run out of stack.
    async fn safely<T>(&self, work: Pin<Box<impl Future<Output = Result<T>>>>) -> Result<T> {
        let call = Arc::<Call>::default();
        let (source, outcome) = (self.catalog.source(), call.run(work).await);
        if outcome.as_ref().is_err_and(|error| !matches!(error.kind(), ErrorKind::NotFound | ErrorKind::Conflict)) {
            return outcome;
        }
        let unsafe_yet = |error: Error| match outcome {
            Ok(_) => error.within("the change has been made, and would be lost with the coordinator's disk"),
            Err(_) => error,
        };
        call.run(self.catalog.wait_until_safe()).await.map_err(unsafe_yet)?;
        self.catalog.check_source(source).and(outcome)
    }

    fn waits_for_copies(&self) -> bool {
        self.platform.has_safeguard(Safeguard::WaitForCopies)
    }
}
