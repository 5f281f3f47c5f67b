//! The commit of a pack, which is otherwise put like any object.
//!
//! One transaction makes the pack, and points each member's key at its bytes. A member whose precondition fails is left
//! out, and the others are stored. Its bytes stay in the pack, like those of an object that has been deleted.

use std::{collections::BTreeSet, sync::Arc};

use derive_new::new;
use futures::TryStreamExt;
use restripe_common::{Error, ErrorKind, Platform, Result};
use restripe_model::{Commit, ContentId, Extent, Object, Owner, Precondition, is_small, limits, non_empty};
use restripe_proto::v1;
use sha2::{Digest, Sha256};

use super::{Puts, Wholeness, puts::no_longer_open};
use crate::{
    catalog::{Catalog, PackUsage, Stored, Transaction, keys},
    garbage::Collector,
    intents,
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
    /// Its new record, what that replaces, and the change that does so.
    fn replacing(
        &self,
        before: Option<Stored<Object>>,
        pack: &Object,
    ) -> Result<(Object, Option<Object>, Transaction)> {
        if self.is_withdrawn {
            return Err(Error::conflict("the put was withdrawn"));
        }
        self.commit.precondition.check(before.as_ref().map(|before| &before.value))?;
        let object = Object {
            key: self.key.clone(),
            content: self.content,
            size_bytes: self.size_bytes,
            etag: self.commit.etag.clone(),
            attributes: self.commit.attributes.clone(),
            extent: Some(self.extent),
            ..pack.clone()
        };
        let change = Transaction::replacing(&keys::OBJECTS.key(&self.key), before.as_ref(), &object);
        Ok((object, before.map(|before| before.value), change))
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
    collector: Arc<Collector>,
    wholeness: Arc<Wholeness>,
    puts: Arc<Puts>,
}

impl Packs {
    /// Sees that a pack which has been written is whole. Returns its record, and the change that ends its put. None if
    /// that has already ended.
    pub async fn prepare(
        &self,
        (id, kind): (ContentId, Owner),
        size_bytes: u64,
        members: &v1::PackMembers,
    ) -> Result<Option<(Object, Transaction)>> {
        let Some((begun, _)) = self.puts.in_progress(id).await?.filter(|(_, owner)| *owner == kind) else {
            return Ok(None);
        };
        let has_all_groups = self.wholeness.check_complete(id, size_bytes).await?;
        if self.catalog.entries(keys::GROUPS.under(id).raw, 2).await?.len() > 1 {
            return Err(Error::invalid("a pack has only one group"));
        }
        self.wholeness.make_whole(id).await?;
        let pack = Object { size_bytes, modified_ms: self.platform.now_ms(), ..begun };
        let change = has_all_groups.put(&keys::PACKS.key(id), &pack).put(&keys::MEMBERS.key(id), members);
        Ok(Some((pack, intents::finish(change, id))))
    }

    /// What became of each member.
    pub async fn commit(
        &self,
        PackCommit { pack: id, size_bytes, members }: PackCommit,
    ) -> Result<Vec<Result<Object>>> {
        let list = v1::PackMembers {
            keys: members.iter().map(|member| member.key.clone()).collect(),
            size_bytes: members.iter().map(|member| member.size_bytes).sum(),
            records_departures: true,
        };
        while let Some((pack, mut change)) = self.prepare((id, Owner::NewPack), size_bytes, &list).await? {
            let (mut outcomes, mut replaced) = (Vec::new(), Vec::new());
            let records =
                self.catalog.get_each(Vec::from_iter(list.keys.iter().map(|key| keys::OBJECTS.key(key)))).await?;
            for (member, before) in members.iter().zip(records) {
                match before.and_then(|before| member.replacing(before, &pack)) {
                    Ok((object, before, own_change)) => {
                        change = change.and(own_change);
                        replaced.extend(before);
                        outcomes.push(Ok(object));
                    }
                    Err(error) if matches!(error.kind(), ErrorKind::Conflict | ErrorKind::Damaged) => {
                        change = change.depart(id, &member.key);
                        outcomes.push(Err(error))
                    }
                    Err(error) => return Err(error),
                }
            }
            self.platform.failpoint("pack.before_commit").await;
            if self.collector.discard_objects(change, &Vec::from_iter(&replaced)).await? {
                self.platform.failpoint("pack.after_commit").await;
                if outcomes.iter().all(Result::is_err) {
                    self.collector.retire_if_empty(id).await?;
                }
                return Ok(outcomes);
            }
        }
        // The call is a repeat, or has come too late.
        let mut outcomes = Vec::new();
        for Member { key, content, .. } in &members {
            let own = |found: Option<Object>| found.filter(|now| now.content == *content).ok_or_else(no_longer_open);
            outcomes.push(self.catalog.locate(key).await.and_then(|found| own(found.map(|now| now.object.value))));
        }
        Ok(outcomes)
    }

    pub async fn describe(&self, id: ContentId) -> Result<v1::PackInfo> {
        let gone = || Error::conflict("the pack has gone meanwhile");
        let pack = self.catalog.get(&keys::PACKS.key(id)).await?.ok_or_else(gone)?;
        let list = self.catalog.member_list(id).await?.ok_or_else(gone)?;
        let (mut usage, mut members) = (PackUsage::of(&list), self.catalog.members(id, list.keys));
        loop {
            match members.try_next().await {
                Ok(Some(member)) => usage.add(&member.value),
                Ok(None) => break,
                Err(error) if error.kind() == ErrorKind::Damaged => {}
                Err(error) => return Err(error),
            }
        }
        Ok(v1::PackInfo { objects: usage.objects, reclaimable_bytes: usage.reclaimable_bytes(&pack.value) })
    }
}
