//! The commit of a pack, which is otherwise put like any object.
//!
//! One transaction makes the pack, and points each member's key at its bytes. A member whose precondition fails is left
//! out, as is one for which the transaction has no room, and the others are stored. Its bytes stay in the pack, like those of an object that has been deleted.

use std::{collections::BTreeSet, sync::Arc};

use bytes::Bytes;
use derive_new::new;
use futures::TryStreamExt;
use restripe_common::{Error, ErrorKind, Platform, Reason, Result};
use restripe_model::{
    Commit, Content, ContentId, Extent, Lock, Object, Owner, VersionId, VersionInfo, VersionName, Which,
    encryption::Encryption, is_small, limits, part_of_pack,
};
use restripe_proto::v1;
use sha2::{Digest, Sha256};

use super::{Edit, KeyState, NewGroups, Versions, puts::no_longer_open};
use crate::{
    catalog::{Catalog, Intent, Members, PackUsage, Transaction, contents, keys, members},
    garbage::Collector,
    intents,
    membership::Membership,
    placement::Safety,
};

struct Member {
    key: String,
    content: ContentId,
    size_bytes: u64,
    extent: Extent,
    commit: Commit,
    is_withdrawn: bool,
    lock: Lock,
    encryption: Option<Box<Encryption>>,
}

impl Member {
    /// The edit that stores it, and its new record.
    fn put(&self, state: &KeyState, pack: &Content) -> Result<(Edit, Object)> {
        if self.is_withdrawn {
            return Err(Error::conflict("the put was withdrawn"));
        }
        self.commit.precondition.check(state.current())?;
        let object = Object {
            key: self.key.clone(),
            content: self.content,
            size_bytes: self.size_bytes,
            modified_ms: 0,
            code: pack.code,
            converting_to: None,
            plan: pack.plan.clone(),
            etag: self.commit.etag.clone(),
            attributes: self.commit.attributes.clone(),
            extent: Some(self.extent),
            version: VersionInfo { id: self.commit.version, ..Default::default() },
            lock: self.lock,
            encryption: self.encryption.clone(),
        };
        state.put(object, self.commit.only_adds)
    }
}

pub struct PackCommit {
    pub pack: ContentId,
    pub(super) size_bytes: u64,
    members: Vec<Member>,
    seal: Option<v1::SealRequest>,
}

impl PackCommit {
    pub fn parse(v1::CommitPackRequest { pack, size_bytes, members, seal }: v1::CommitPackRequest) -> Result<Self> {
        limits::at_most("the number of objects in a new pack", members.len(), limits::MAX_PACK_COMMIT)?;
        limits::at_most("a pack's size in bytes", size_bytes, limits::MAX_PACK_BYTES)?;
        let mut commit = Self { pack: ContentId::parse(&pack)?, size_bytes, members: Vec::new(), seal };
        members.into_iter().try_for_each(|member| commit.add(member))?;
        let keys: BTreeSet<&String> = commit.members.iter().map(|member| &member.key).collect();
        match !keys.is_empty() && keys.len() == commit.members.len() {
            true => Ok(commit),
            false => Err(Error::invalid("a pack needs one or more objects, each with another key")),
        }
    }

    /// Fails unless `data` is the pack that the members' checksums were made from.
    pub(super) fn check(&self, data: &Bytes) -> Result<()> {
        if data.len() as u64 != self.size_bytes {
            return Err(Error::invalid("the pack's bytes do not have its size"));
        }
        self.members.iter().try_for_each(|Member { extent, size_bytes, .. }| {
            extent.check(&part_of_pack(data, extent.offset..extent.offset + size_bytes)?)
        })
    }

    /// The list of members, once it is known which of them are `stored`.
    fn list(&self, stored: impl Iterator<Item = VersionName>) -> v1::PackMembers {
        members::list(stored, self.members.iter().map(|member| member.size_bytes).sum())
    }

    /// A list that is no shorter than the real one will be.
    pub(super) fn longest_list(&self) -> v1::PackMembers {
        let id = VersionId::from_number(u128::MAX);
        self.list(self.members.iter().map(|member| VersionName { key: member.key.clone(), id }))
    }

    fn add(&mut self, member: v1::commit_pack_request::Member) -> Result<()> {
        let v1::commit_pack_request::Member {
            key,
            offset,
            size_bytes,
            checksum,
            etag,
            attributes,
            replaces,
            is_withdrawn,
            lock,
            encryption,
            only_adds,
            version,
        } = member;
        limits::check_key(&key)?;
        limits::check_attributes(&etag, &attributes)?;
        let free = self.members.last().map_or(0, |last| last.extent.offset + last.size_bytes);
        if !is_small(size_bytes) || offset < free || offset.saturating_add(size_bytes) > self.size_bytes {
            return Err(Error::invalid("a pack's objects must be small, and lie one after another inside it"));
        }
        // Derived, so that a repeated call knows its own objects.
        let hash = Sha256::new().chain_update(self.pack).chain_update(offset.to_le_bytes()).finalize();
        let (content, extent) =
            (ContentId::parse(&hash[..16])?, Extent { pack: self.pack, offset, checksum, first_revision: None });
        let commit = Commit::parse(etag, attributes, replaces, only_adds, &version)?;
        let (lock, encryption) = (Lock::parse(lock)?, Encryption::parse(encryption)?);
        self.members.push(Member { key, content, size_bytes, extent, commit, is_withdrawn, lock, encryption });
        Ok(())
    }
}

#[derive(new)]
pub struct Packs {
    platform: Arc<dyn Platform>,
    catalog: Arc<Catalog>,
    membership: Arc<Membership>,
    collector: Arc<Collector>,
    groups: Arc<NewGroups>,
    versions: Arc<Versions>,
}

impl Packs {
    /// Sees that a pack which has been written is whole. Returns its record, the change that ends its put, and what
    /// it survives. None if the put has already ended.
    pub async fn prepare(
        &self,
        (id, kind): (ContentId, Owner),
        size_bytes: u64,
        members: &v1::PackMembers,
        seal: Option<&v1::SealRequest>,
    ) -> Result<Option<(Content, Transaction, Safety)>> {
        let plan = match self.groups.in_progress(id).await? {
            Some(Intent::Pack { plan, kind: begun_as, .. }) if begun_as == kind => plan,
            _ => return Ok(None),
        };
        let (has_all_groups, safety) = self.groups.complete((id, size_bytes), seal).await?;
        if self.catalog.entries(keys::GROUPS.under(id).raw, 2).await?.len() > 1 {
            return Err(Error::invalid("a pack has only one group"));
        }
        let pack = Content { is_pack: true, ..Content::new(id, size_bytes, plan) };
        let change = has_all_groups.put_content(&pack).put(&keys::MEMBERS.key(id), members);
        Ok(Some((pack, intents::finish(change, id), safety)))
    }

    /// What became of each member, and what the pack survives.
    pub async fn commit(&self, commit: PackCommit) -> Result<(Vec<Result<Object>>, Safety)> {
        let (id, list, seal) = (commit.pack, commit.longest_list(), commit.seal.as_ref());
        while let Some((pack, change, safety)) =
            self.prepare((id, Owner::NewPack), commit.size_bytes, &list, seal).await?
        {
            if let Some(outcomes) = self.try_commit(&commit, &pack, change).await? {
                return Ok((outcomes, safety));
            }
        }
        Ok((self.find_stored(&commit).await, self.membership.assess_content(id).await?))
    }

    /// Points the members' keys at `pack`, together with the `change` that makes it. None if that was rejected.
    pub(super) async fn try_commit(
        &self,
        commit @ PackCommit { members, .. }: &PackCommit,
        pack: &Content,
        change: Transaction,
    ) -> Result<Option<Vec<Result<Object>>>> {
        let keys = Vec::from_iter(members.iter().map(|member| member.key.as_str()));
        let turn = self.versions.take_turn(&keys).await;
        let (mut edit, mut outcomes) = (Edit::new(change), Vec::new());
        for (member, state) in members.iter().zip(self.versions.read_each(&keys).await?) {
            // This fails them all, since the bytes of a member that is left out are stored too.
            state.iter().try_for_each(|state| state.bucket.admit(&Lock::default(), member.encryption.is_some()))?;
            let put = |mut state: KeyState| {
                state.quota.used_bytes += edit.usage.bytes_in(&state.bucket.name);
                member.put(&state, pack)
            };
            outcomes.push(match state.and_then(put) {
                Ok((own, object)) if edit.has_room_for(&own) => {
                    edit = edit.then(own);
                    Ok(object)
                }
                Ok(_) => {
                    Err(Error::refused("too many objects were put at once. Put this one again")
                        .because(Reason::PackFull))
                }
                Err(error) => Err(error),
            });
        }
        let list = commit.list(outcomes.iter().flatten().map(Object::name));
        let edit = edit.and(Transaction::default().put(&keys::MEMBERS.key(pack.id), &list));
        self.platform.failpoint("pack.before_commit").await;
        if self.versions.commit(edit, turn).await?.is_none() {
            return Ok(None);
        }
        self.platform.failpoint("pack.after_commit").await;
        if outcomes.iter().all(Result::is_err) {
            self.collector.retire_if_empty(pack.id).await?;
        }
        Ok(Some(outcomes))
    }

    /// The answer to a call that is a repeat, or has come too late.
    pub(super) async fn find_stored(&self, commit: &PackCommit) -> Vec<Result<Object>> {
        let mut outcomes = Vec::new();
        for Member { key, content, .. } in &commit.members {
            let own = |found: Option<Object>| found.filter(|now| now.content == *content).ok_or_else(no_longer_open);
            outcomes.push(
                contents::locate(&self.catalog, key, Which::Current)
                    .await
                    .and_then(|found| own(found.map(|now| now.object.value))),
            );
        }
        outcomes
    }

    pub async fn describe(&self, id: ContentId) -> Result<v1::PackInfo> {
        let gone = || Error::conflict("the pack has gone meanwhile");
        let pack = self.catalog.get(&keys::CONTENTS.key(id)).await?.ok_or_else(gone)?;
        let members = Members::of(&self.catalog, id).await?.ok_or_else(gone)?;
        let (mut usage, mut remaining) = (PackUsage::of(members.size_bytes), members.remaining());
        loop {
            match remaining.try_next().await {
                Ok(Some(member)) => usage.add(&member.value),
                Ok(None) => break,
                Err(error) if error.kind() == ErrorKind::Damaged => {}
                Err(error) => return Err(error),
            }
        }
        Ok(v1::PackInfo { objects: usage.objects, reclaimable_bytes: usage.reclaimable_bytes(pack.value.code) })
    }
}
