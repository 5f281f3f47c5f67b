//! Listing, removing and locking versions.

use futures::{Stream, StreamExt, TryStreamExt, stream};
use restripe_model::{self as model, ListEntry, Lock, Precondition, Retention, VersionInfo, Which};
use restripe_proto::v1::{self, set_lock_request::Change};
use restripe_transfer::call;
use serde::Serialize;

use crate::{Client, Error, Object, Result, client::Session};

/// One version of a key: an object, or the marker that a delete has left.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct ObjectVersion {
    /// It always has a `version_id`. A marker has no size and no code.
    #[serde(flatten)]
    pub object: Object,
    /// No version of its key is newer.
    pub latest: bool,
    /// It stands for a delete.
    pub delete_marker: bool,
}

impl ObjectVersion {
    fn new(record: v1::Object) -> Result<Self> {
        let version = VersionInfo::parse(record.version.clone())?;
        let mut object = Object { version_id: Some(version.label()), ..Object::new(record) };
        if version.is_marker {
            (object.code, object.plan) = Default::default();
        }
        Ok(Self { object, latest: version.is_latest(), delete_marker: version.is_marker })
    }
}

/// The request for the page that follows `last`.
fn after(last: &v1::Object, request: v1::ListVersionsRequest) -> Result<v1::ListVersionsRequest> {
    let list = v1::ListRequest { after: last.key.clone(), ..request.list.unwrap_or_default() };
    Ok(v1::ListVersionsRequest {
        list: Some(list),
        after_version: Which::Id(VersionInfo::parse(last.version.clone())?.id).to_vec(),
    })
}

impl Client {
    /// The versions and delete markers of the keys that start with `prefix`: by key, and then from the newest.
    pub fn list_versions(&self, prefix: &str) -> impl Stream<Item = Result<ObjectVersion>> + Send + Unpin + use<> {
        let next_page = |(client, request): (Self, v1::ListVersionsRequest)| async move {
            let records = call!(client, list_versions, request.clone()).await?.objects;
            let next = records.last().map(|last| after(last, request)).transpose()?;
            Ok::<_, Error>(next.map(|next| (stream::iter(records.into_iter().map(ObjectVersion::new)), (client, next))))
        };
        let list = Some(v1::ListRequest { prefix: prefix.to_owned(), ..Default::default() });
        stream::try_unfold((self.clone(), v1::ListVersionsRequest { list, after_version: Vec::new() }), next_page)
            .try_flatten()
            .boxed()
    }

    /// Removes a version or a delete marker for good, unless it is locked. If it was the latest, the next takes its place.
    pub async fn delete_version(&self, key: &str, version_id: &str) -> Result<ObjectVersion> {
        let (session, which) = (self.session(), version_id.parse()?);
        // First, since the answer to a call that had to be repeated does not say what it removed.
        let version = session.find_version(key, which).await.map(|found| found.message());
        let removal = session.remove(key, which, Precondition::Anything, false, false).await?;
        ObjectVersion::new(removal.0.map_or(version, |removed| Ok(removed.message()))?)
    }
}

#[doc(hidden)]
impl Session {
    /// More than `count` versions and rolled-up prefixes after a version of the key `list.after`, if there are so many.
    pub async fn version_entries(&self, list: v1::ListRequest, version: Which, count: usize) -> Result<Vec<ListEntry>> {
        let (mut request, mut entries) =
            (v1::ListVersionsRequest { list: Some(list), after_version: version.to_vec() }, Vec::new());
        while entries.len() <= count {
            request.list.get_or_insert_default().limit = (count + 1 - entries.len()) as u32;
            let page = call!(self, list_versions, request.clone()).await?.objects;
            let Some(last) = page.last() else { break };
            request = after(last, request)?;
            entries.extend(page);
        }
        entries.into_iter().map(ListEntry::parse).collect()
    }

    /// Deletes a key, or removes a version. Returns what has gone, and the marker that was added.
    pub async fn remove(
        &self,
        key: &str,
        which: Which,
        precondition: Precondition,
        only_adds: bool,
        bypass_governance: bool,
    ) -> Result<(Option<model::Object>, Option<model::Object>)> {
        let request = v1::RemoveRequest {
            name: Some(which.of(key)),
            replaces: precondition.message(),
            only_adds,
            bypass_governance,
        };
        let v1::Removal { removed, marker } = call!(self, remove, request).await?;
        Ok((removed.map(model::Object::parse).transpose()?, marker.map(model::Object::parse).transpose()?))
    }

    pub async fn set_retention(
        &self,
        key: &str,
        which: Which,
        retention: Option<Retention>,
        bypass_governance: bool,
    ) -> Result<model::Object> {
        let change = Change::Retention(Lock { retention, legal_hold: None }.message().unwrap_or_default());
        self.set_lock(key, which, change, bypass_governance).await
    }

    pub async fn set_legal_hold(&self, key: &str, which: Which, is_on: bool) -> Result<model::Object> {
        self.set_lock(key, which, Change::LegalHold(is_on), false).await
    }

    async fn set_lock(
        &self,
        key: &str,
        which: Which,
        change: Change,
        bypass_governance: bool,
    ) -> Result<model::Object> {
        let request = v1::SetLockRequest { name: Some(which.of(key)), change: Some(change), bypass_governance };
        model::Object::parse(call!(self, set_lock, request).await?)
    }
}
