//! Multipart uploads. Each part is put as an object of its own, cut to fit the plan, and is repaired like one.
//!
//! Assembly moves no bytes. It freezes the choice of parts, and then moves their group records under the upload's id
//! a page at a time: of two 8 MiB parts, the second's group for bytes 0..8 MiB becomes the object's for 8..16 MiB. So
//! each shard has exactly one record throughout, and a repeated call carries on.

use std::{collections::BTreeMap, sync::Arc};

use derive_new::new;
use futures::{
    StreamExt, TryStreamExt,
    future::{ready, try_join_all},
};
use restripe_common::{Error, Platform, Reason, Result};
use restripe_model::{
    Commit, Content, ContentId, Group, ListedPart, Object, ObjectSpec, Owner, Part, PartId, RecordId, Upload,
    UploadName, is_small, limits, non_empty,
};
use restripe_proto::v1::{self, assemble_request::Choice};

use super::{Versions, Wholeness};
use crate::{
    catalog::{Call, Catalog, Disposal, Stored, Transaction, Trash, keys, usage::Counts},
    garbage::{Collector, Scope},
    intents::Intents,
    membership::Membership,
};

const PAGE_RECORDS: usize = 1000;
const MOVED_GROUPS: usize = 48;
/// They share the syncs of the catalog.
const CONCURRENT_ABORTS: usize = 32;
/// With this, the list of 10,000 parts fits in a transaction.
const MAX_CHECKSUM_BYTES: usize = 64;

fn no_such_upload() -> Error {
    Error::not_found("there is no such upload: it may have been completed or aborted").because(Reason::NoSuchUpload)
}

fn frozen() -> Error {
    Error::conflict("the upload is already being completed, with other parts")
}

fn part_from(Stored { key, value: object, .. }: Stored<Object>) -> Part {
    Part { number: key.last_chunk().copied().map_or(0, u32::from_be_bytes), object }
}

#[derive(new)]
pub struct Uploads {
    platform: Arc<dyn Platform>,
    catalog: Arc<Catalog>,
    membership: Arc<Membership>,
    intents: Arc<Intents>,
    collector: Arc<Collector>,
    wholeness: Arc<Wholeness>,
    versions: Arc<Versions>,
}

impl Uploads {
    pub async fn begin(&self, spec: ObjectSpec) -> Result<Upload> {
        // Ids start with the time, so that a key's uploads are listed oldest first. By the rest, a call finds its own.
        let (started_ms, random) =
            (self.platform.now_ms(), Call::id().unwrap_or_else(|| RecordId::random(&*self.platform)));
        if Call::is_repeat() {
            let uploads = self.catalog.scan(keys::UPLOADS.under([spec.key.as_bytes(), &[0]].concat()));
            let mut own = uploads.try_filter(|upload| ready(upload.value.id.as_ref()[6..] == random.as_ref()[6..]));
            return own.try_next().await?.map(|upload| upload.value).ok_or_else(no_such_upload);
        }
        self.versions.settings(&spec.key).await?.0.admit(&spec.lock, spec.encryption.is_some())?;
        self.catalog.check_room().await?;
        self.collector.with_room(|| self.membership.require_nodes_to_put(&spec.plan)).await?;
        let id = ContentId::parse(&[&started_ms.to_be_bytes()[2..], &random.as_ref()[6..]].concat())?;
        let upload = Upload { id, started_ms, spec };
        let counted = Counts::of_upload(&upload.spec.key, 1).writes(&self.catalog);
        self.intents.begin_with(&keys::upload(&upload.spec.key, id), &upload, counted).await.map(|()| upload)
    }

    async fn record(&self, key: &str, id: ContentId) -> Result<Stored<Upload>> {
        self.catalog.get(&keys::upload(key, id)).await?.ok_or_else(no_such_upload)
    }

    pub async fn list(&self, request: v1::ListUploadsRequest) -> Result<Vec<Upload>> {
        let after = request.after.unwrap_or_default();
        limits::check_prefix(&request.prefix).and(limits::check_prefix(&after.key))?;
        let id = ContentId::parse(if after.id.is_empty() { &[0xff; 16] } else { &after.id })?;
        let range = keys::UPLOADS.under(&request.prefix).after(&keys::upload(&after.key, id));
        self.catalog.scan(range).take(PAGE_RECORDS).map_ok(|upload| upload.value).try_collect().await
    }

    /// The upload, and a page of its parts after `number`.
    pub async fn parts(&self, UploadName { key, id }: UploadName, number: u32) -> Result<(Upload, Vec<Part>)> {
        let (upload, range) =
            (self.record(&key, id).await?, keys::PARTS.under(id).after(&keys::part(PartId { upload: id, number })));
        Ok((upload.value, self.catalog.page(range, PAGE_RECORDS).await?.into_iter().map(part_from).collect()))
    }

    /// Checks that its upload takes a part, and returns what must go with the write of its record.
    pub async fn admit_part(&self, PartId { upload: id, .. }: PartId, spec: &ObjectSpec) -> Result<Transaction> {
        let (upload, assembly) = (self.record(&spec.key, id).await?, keys::ASSEMBLIES.key(id));
        if spec.plan != upload.value.spec.plan {
            return Err(Error::invalid("a part must have its upload's key, code and plan"));
        }
        let [own, wanted] = [spec, &upload.value.spec].map(|spec| spec.encryption.as_ref());
        if own.map(|own| (&own.key, own.salt.is_some())) != wanted.map(|wanted| (&wanted.key, true)) {
            return Err(Error::invalid(
                "a part must be encrypted as its upload is, which needs restripe 0.3.0 or later",
            ));
        }
        if self.catalog.get(&assembly).await?.is_some() {
            return Err(frozen());
        }
        // Rewriting the upload's record tells an assembly that is about to begin that the parts have changed.
        Ok(Transaction::default().if_present(&upload.key).put(&upload.key, &upload.value).if_as_read(&assembly, None))
    }

    pub async fn assemble(
        &self,
        UploadName { key: name, id }: UploadName,
        choices: &[Choice],
        commit: Commit,
    ) -> Result<Object> {
        limits::at_most("the number of parts", choices.len(), limits::MAX_PARTS as usize)?;
        let longest = choices.iter().map(|choice| choice.checksum.len()).max().unwrap_or(0);
        limits::at_most("the length of a part's checksum", longest, MAX_CHECKSUM_BYTES)?;
        loop {
            let (upload, state) = (self.record(&name, id).await, self.versions.read(&name).await?);
            if let Some(assembled) = state.current().filter(|object| object.content == id) {
                return Ok(assembled.clone());
            }
            let upload = upload?;
            commit.precondition.check(state.current())?;
            if commit.only_adds {
                state.check_only_adds()?;
            }
            let mut object = Object { etag: commit.etag.clone(), ..upload.value.spec.empty_object(id) };
            object.attributes.extend(commit.attributes.clone());
            limits::check_attributes(commit.etag.as_deref().unwrap_or_default(), &object.attributes)?;
            let Some(parts) = self.freeze(&upload, choices).await? else { continue };
            let list = self.join(&upload, &parts, choices).await?;
            object.size_bytes = list.iter().map(|part| part.size_bytes).sum();
            match (&mut object.encryption, &list[..]) {
                (Some(encryption), [only]) => encryption.salt = only.salt,
                (Some(encryption), _) => encryption.plain_bytes = list.iter().map(ListedPart::plain_bytes).sum(),
                (None, _) => {}
            }
            let mut change = self.wholeness.check_complete(id, object.size_bytes).await?;
            self.wholeness.make_whole(id).await?;
            change = change.if_present(&upload.key).delete(&upload.key).delete(&keys::ASSEMBLIES.key(id));
            if object.has_own_content() {
                change = change.put_content(&Content::of(&object));
            }
            // The list is collected with the groups, which a small object loses when it is packed.
            if list.len() > 1 && !is_small(object.size_bytes) {
                let parts = list.iter().map(ListedPart::message).collect();
                change = change.put(&keys::PART_LISTS.key(id), &v1::PartList { parts });
            }

            let turn = self.versions.take_turn(&[&name]).await;
            let state = self.versions.read(&name).await?.without_quota();
            let Some((mut edit, object)) = state.commit(object, &commit)? else { continue };
            edit.usage.extend(&Counts::of_upload(&name, -1));
            let edit =
                edit.and(change).with_trash(Trash::Upload { id, content: None, disposal: Disposal::DeleteShards });
            self.platform.failpoint("assemble.before_commit").await;
            if self.versions.commit(edit, turn).await?.is_some() {
                return Ok(object);
            }
        }
    }

    /// Moves the parts' groups into the upload's content, one after another.
    async fn join(&self, upload: &Stored<Upload>, parts: &[Part], choices: &[Choice]) -> Result<Vec<ListedPart>> {
        let (mut offset, mut list) = (0, Vec::new());
        for (Part { object: part, .. }, choice) in parts.iter().zip(choices) {
            self.move_groups(part, upload, offset).await?;
            offset += part.size_bytes;
            list.push(ListedPart::new(part, non_empty(choice.checksum.clone())));
        }
        Ok(list)
    }

    pub async fn part_list(&self, content: ContentId) -> Result<v1::PartList> {
        Ok(self.catalog.get(&keys::PART_LISTS.key(content)).await?.map(|list| list.value).unwrap_or_default())
    }

    /// The chosen parts, which from now on cannot change. None if they did just now.
    async fn freeze(&self, upload: &Stored<Upload>, choices: &[Choice]) -> Result<Option<Vec<Part>>> {
        if !choices.is_sorted_by(|a, b| a.number < b.number) {
            return Err(Error::invalid("the parts' numbers must rise"));
        }
        let stored = self.catalog.scan(keys::PARTS.under(upload.value.id)).map_ok(part_from);
        let mut stored: BTreeMap<u32, Part> = stored.map_ok(|part| (part.number, part)).try_collect().await?;
        let chosen = |Choice { number, content, .. }: &Choice| {
            let part = stored.remove(number).filter(|part| part.object.content.as_ref() == &content[..]);
            part.ok_or_else(|| Error::conflict(format!("part {number} is missing, or has been replaced")))
        };
        let parts: Vec<Part> = choices.iter().map(chosen).collect::<Result<_>>()?;
        let size_bytes = parts.iter().map(|part| part.object.size_bytes).sum();
        // A small object keeps no list of its parts, and so could not be decrypted.
        if upload.value.spec.encryption.is_some() && parts.len() > 1 && is_small(size_bytes) {
            return Err(Error::invalid("an encrypted object of several parts must have more than 256 KiB"));
        }
        let (key, assembly) = (
            keys::ASSEMBLIES.key(upload.value.id),
            v1::AssembleRequest { parts: choices.to_vec(), ..Default::default() },
        );
        if let Some(earlier) = self.catalog.get(&key).await? {
            let is_same = |(a, b): (&Choice, &Choice)| (a.number, &a.content) == (b.number, &b.content);
            let is_same =
                earlier.value.parts.len() == choices.len() && earlier.value.parts.iter().zip(choices).all(is_same);
            return is_same.then_some(Some(parts)).ok_or_else(frozen);
        }
        // Until the parts are frozen, one that has been lost can be sent again.
        for Part { number, object } in &parts {
            self.wholeness.make_whole(object.content).await.map_err(|error| error.within(format!("part {number}")))?;
        }
        let mut change = Transaction::replacing(&key, None, &assembly).if_unchanged(upload);
        // The groups need an owner from the moment that they leave their parts.
        if size_bytes > 0 {
            change = change.put_content(&Content::new(upload.value.id, size_bytes, upload.value.spec.plan.clone()));
        }
        Ok(self.catalog.commit(change).await?.is_applied().then_some(parts))
    }

    async fn move_groups(&self, part: &Object, upload: &Stored<Upload>, offset: u64) -> Result<()> {
        while let page @ [_, ..] = &self.catalog.page(keys::GROUPS.under(part.content), MOVED_GROUPS).await?[..] {
            let mut change = Transaction::default().if_present(&upload.key);
            for old in page {
                let group = Group { offset: offset + old.value.offset, owner: Owner::Object, ..old.value.clone() };
                if change.size_bytes() < Transaction::MAX_BYTES / 4 {
                    change = change.remove(old).put(&keys::group(upload.value.id, group.end()), &group);
                }
            }
            if !self.catalog.commit(change).await?.is_applied() {
                self.catalog.get(&upload.key).await?.ok_or_else(no_such_upload)?;
            }
            self.platform.failpoint("assemble.after_move").await;
        }
        Ok(())
    }

    pub async fn abort(&self, UploadName { key, id }: UploadName) -> Result<()> {
        let trash = self.intents.revoke_upload(&self.record(&key, id).await?).await?;
        self.collector.collect_now(trash.ok_or_else(no_such_upload)?, &Scope::All).await;
        Ok(())
    }

    pub async fn abort_all(&self, prefix: &str, is_due: impl Fn(&Upload) -> bool) -> Result<()> {
        let mut pages = self.catalog.scan(keys::UPLOADS.under(prefix)).try_chunks(CONCURRENT_ABORTS).boxed();
        let mut trash = Vec::new();
        while let Some(mut page) = pages.try_next().await.map_err(|failure| failure.1)? {
            page.retain(|upload| is_due(&upload.value));
            let revocations = Vec::from_iter(page.iter().map(|upload| self.intents.revoke_upload(upload)));
            trash.extend(try_join_all(revocations).await?.into_iter().flatten().flatten());
        }
        self.collector.collect_many(trash).await;
        Ok(())
    }
}
