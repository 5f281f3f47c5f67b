//! The commit of a pack, which is otherwise put like any object.
//!
//! One transaction makes the pack, and points each member's key at its bytes. A member whose precondition fails is left
//! out, and the others are stored. Its bytes stay in the pack, like those of an object that has been deleted.

use std::{collections::BTreeSet, sync::Arc};

use derive_new::new;
use futures::TryStreamExt;
use restripe_common::{Error, ErrorKind, Platform, Result};
use restripe_model::{Commit, Content, ContentId, Extent, Object, Owner, Precondition, is_small, limits, non_empty};
use restripe_proto::v1;
use sha2::{Digest, Sha256};

use super::{Edit, Puts, Versions, Wholeness, puts::no_longer_open};
use crate::{
    catalog::{Catalog, Intent, PackUsage, Stored, Transaction, contents, keys, members},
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
}

impl Member {
    /// Its new record, unless it may not replace `before`.
    fn version(&self, before: Option<&Stored<Object>>, pack: &Content, now_ms: u64) -> Result<Object> {
        if self.is_withdrawn {
            return Err(Error::conflict("the put was withdrawn"));
        }
        self.commit.precondition.check(before.map(|before| &before.value))?;
        Ok(Object {
            key: self.key.clone(),
            content: self.content,
            size_bytes: self.size_bytes,
            modified_ms: now_ms,
            code: pack.code,
            converting_to: None,
            plan: pack.plan.clone(),
            etag: self.commit.etag.clone(),
            attributes: self.commit.attributes.clone(),
            extent: Some(self.extent),
        })
    }
}

pub struct PackCommit {
    pack: ContentId,
    size_bytes: u64,
    members: Vec<Member>,
}

impl PackCommit {
    pub fn parse(v1::CommitPackRequest { pack, size_bytes, members }: v1::CommitPackRequest) -> Result<Self> {
        limits::at_most("the number of objects in a new pack", members.len(), limits::MAX_PACK_COMMIT)?;
        limits::at_most("a pack's size in bytes", size_bytes, limits::MAX_PACK_BYTES)?;
        let mut commit = Self { pack: ContentId::parse(&pack)?, size_bytes, members: Vec::new() };
        members.into_iter().try_for_each(|member| commit.add(member))?;
        let keys: BTreeSet<&String> = commit.members.iter().map(|member| &member.key).collect();
        match !keys.is_empty() && keys.len() == commit.members.len() {
            true => Ok(commit),
            false => Err(Error::invalid("a pack needs one or more objects, each with another key")),
        }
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
        let precondition = Precondition::parse(replaces.as_deref())?;
        let commit = Commit { etag: non_empty(etag), attributes, precondition };
        self.members.push(Member { key, content, size_bytes, extent, commit, is_withdrawn });
        Ok(())
    }
}

#[derive(new)]
pub struct Packs {
    platform: Arc<dyn Platform>,
    catalog: Arc<Catalog>,
    membership: Arc<Membership>,
    collector: Arc<Collector>,
    wholeness: Arc<Wholeness>,
    puts: Arc<Puts>,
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
    ) -> Result<Option<(Content, Transaction, Safety)>> {
        let plan = match self.puts.in_progress(id).await? {
            Some(Intent::Pack { plan, kind: begun_as, .. }) if begun_as == kind => plan,
            _ => return Ok(None),
        };
        let has_all_groups = self.wholeness.check_complete(id, size_bytes).await?;
        if self.catalog.entries(keys::GROUPS.under(id).raw, 2).await?.len() > 1 {
            return Err(Error::invalid("a pack has only one group"));
        }
        let safety = self.wholeness.make_whole(id).await?;
        let pack = Content { is_pack: true, ..Content::new(id, size_bytes, plan) };
        let change = has_all_groups.put_content(&pack).put(&keys::MEMBERS.key(id), members);
        Ok(Some((pack, intents::finish(change, id), safety)))
    }

    /// What became of each member, and what the pack survives.
    pub async fn commit(
        &self,
        PackCommit { pack: id, size_bytes, members }: PackCommit,
    ) -> Result<(Vec<Result<Object>>, Safety)> {
        let list = v1::PackMembers {
            keys: members.iter().map(|member| member.key.clone()).collect(),
            size_bytes: members.iter().map(|member| member.size_bytes).sum(),
            records_departures: true,
        };
        let keys = Vec::from_iter(list.keys.iter().map(|key| keys::OBJECTS.key(key)));
        while let Some((pack, change, safety)) = self.prepare((id, Owner::NewPack), size_bytes, &list).await? {
            let turn = self.versions.take_turn(&keys).await;
            let (records, now_ms) = (self.catalog.get_each(keys.clone()).await?, self.platform.now_ms());
            let (mut edit, mut outcomes) = (Edit::new(change), Vec::new());
            for ((member, key), before) in members.iter().zip(&keys).zip(records) {
                let outcome = before.and_then(|before| Ok((member.version(before.as_ref(), &pack, now_ms)?, before)));
                edit = match &outcome {
                    Ok((object, before)) => edit.set(key, before.as_ref(), Some(object)),
                    Err(_) => edit.and(Transaction::default().depart(id, &member.key)),
                };
                outcomes.push(outcome.map(|(object, _)| object));
            }
            self.platform.failpoint("pack.before_commit").await;
            if self.versions.commit(edit, turn).await?.is_some() {
                self.platform.failpoint("pack.after_commit").await;
                if outcomes.iter().all(Result::is_err) {
                    self.collector.retire_if_empty(id).await?;
                }
                return Ok((outcomes, safety));
            }
        }
        // The call is a repeat, or has come too late.
        let mut outcomes = Vec::new();
        for Member { key, content, .. } in &members {
            let own = |found: Option<Object>| found.filter(|now| now.content == *content).ok_or_else(no_longer_open);
            outcomes.push(
                contents::locate(&self.catalog, key).await.and_then(|found| own(found.map(|now| now.object.value))),
            );
        }
        Ok((outcomes, self.membership.assess_content(id).await?))
    }

    pub async fn describe(&self, id: ContentId) -> Result<v1::PackInfo> {
        let gone = || Error::conflict("the pack has gone meanwhile");
        let pack = self.catalog.get(&keys::CONTENTS.key(id)).await?.ok_or_else(gone)?;
        let list = members::member_list(&self.catalog, id).await?.ok_or_else(gone)?;
        let (mut usage, mut remaining) = (PackUsage::of(&list), members::remaining(&self.catalog, id, list.keys));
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
