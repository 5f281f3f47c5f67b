//! Uploads in parts. Each part is stored as an object of its own, cut to fit the plan, and is repaired like one.
//!
//! Assembly moves no bytes. It freezes the choice of parts, and then moves their group records under the upload's id
//! a page at a time. So each shard has exactly one record throughout, and a repeated call carries on.

use std::{collections::BTreeMap, sync::Arc};

use futures::{StreamExt, TryStreamExt};
use restripe_common::{Error, Result, Safeguard};
use restripe_model::{ContentId, Group, limits};
use restripe_proto::v1;

use crate::{
    catalog::{Stored, keys},
    cluster::Cluster,
    engine::{Key, Transaction},
    garbage::Scope,
    objects::{check_replaces, fitting_a_message},
};

const PAGE_RECORDS: usize = 1000;
const MOVED_GROUPS: usize = 48;

fn upload_key(name: &v1::UploadName) -> Result<Key> {
    limits::check_key(&name.key)?;
    Ok(keys::upload(&name.key, ContentId::parse(&name.id)?))
}

pub fn part_key(name: &v1::PartName) -> Result<Key> {
    if !(1..=limits::MAX_PARTS).contains(&name.number) {
        return Err(Error::invalid(format!("a part's number must be from 1 to {}", limits::MAX_PARTS)));
    }
    Ok(keys::part(ContentId::parse(name.upload.as_ref().map_or(&[], |upload| &upload.id))?, name.number))
}

fn no_such_upload() -> Error {
    Error::not_found("there is no such upload: it may have been completed or aborted")
}

fn frozen() -> Error {
    Error::conflict("the upload is already being completed, with other parts")
}

impl Cluster {
    pub async fn begin_upload(&self, request: v1::BeginPutRequest) -> Result<v1::Object> {
        let mut upload = self.new_object(request).await?;
        // Ids start with the time, so that a key's uploads are listed oldest first.
        upload.modified_ms = self.host.now_ms();
        upload.content[..6].copy_from_slice(&upload.modified_ms.to_be_bytes()[2..]);
        let key = keys::upload(&upload.key, ContentId::parse(&upload.content)?);
        self.begin(&key, &upload).await.map(|()| upload)
    }

    async fn open_upload(&self, name: &v1::UploadName) -> Result<Stored<v1::Object>> {
        self.catalog.get(&upload_key(name)?).await?.ok_or_else(no_such_upload)
    }

    pub async fn list_uploads(&self, request: v1::ListUploadsRequest) -> Result<Vec<v1::Object>> {
        let after = request.after.unwrap_or_default();
        limits::check_prefix(&request.prefix).and(limits::check_prefix(&after.key))?;
        let id = ContentId::parse(if after.id.is_empty() { &[0xff; 16] } else { &after.id })?;
        let range = keys::under_after(&keys::uploads(&request.prefix), &keys::upload(&after.key, id));
        let uploads: Vec<Stored<v1::Object>> = self.catalog.scan(range).take(PAGE_RECORDS).try_collect().await?;
        Ok(fitting_a_message(uploads.into_iter().map(|upload| upload.value)))
    }

    /// The parts after the one that is named.
    pub async fn list_parts(&self, after: v1::PartName) -> Result<v1::Parts> {
        let upload = self.open_upload(&after.upload.unwrap_or_default()).await?.value;
        let id = ContentId::parse(&upload.content)?;
        let range = keys::under_after(&keys::parts(id), &keys::part(id, after.number));
        let parts = self.catalog.page(range, PAGE_RECORDS).await?.into_iter();
        let parts = parts.map(|part| v1::Part { number: keys::number_of_part(&part.key), object: Some(part.value) });
        Ok(v1::Parts { upload: Some(upload), parts: fitting_a_message(parts) })
    }

    /// The key of a part's record, and what must go with any write to it.
    pub async fn admit_part(&self, name: &v1::PartName, part: &v1::Object) -> Result<(Key, Transaction)> {
        let (key, upload) = (part_key(name)?, self.open_upload(&name.upload.clone().unwrap_or_default()).await?);
        if (&part.key, &part.code, &part.plan) != (&upload.value.key, &upload.value.code, &upload.value.plan) {
            return Err(Error::invalid("a part must have its upload's key, code and plan"));
        }
        let id = ContentId::parse(&upload.value.content)?;
        if self.catalog.get::<v1::AssembleRequest>(&keys::assembly(id)).await?.is_some() {
            return Err(frozen());
        }
        // Rewriting the upload's record tells an assembly that is about to begin that the parts have changed.
        let guard = Transaction::default().if_present(&upload.key).put(&upload.key, &upload.value);
        Ok((key, guard.if_at(&keys::assembly(id), 0)))
    }

    pub async fn assemble(self: &Arc<Self>, request: v1::AssembleRequest) -> Result<v1::Object> {
        limits::at_most("the number of parts", request.parts.len(), limits::MAX_PARTS as usize)?;
        limits::check_attributes(&request.etag, &BTreeMap::new())?;
        let name = request.upload.clone().unwrap_or_default();
        let (id, key) = (ContentId::parse(&name.id)?, keys::object(&name.key));
        loop {
            let upload = self.open_upload(&name).await;
            let before = self.catalog.get::<v1::Object>(&key).await?;
            if let Some(before) = before.as_ref().filter(|before| before.value.content == name.id) {
                return Ok(before.value.clone());
            }
            let upload = upload?;
            check_replaces(request.replaces.as_deref(), before.as_ref())?;
            let Some(parts) = self.freeze(&upload, &request.parts).await? else { continue };
            let mut size_bytes = 0;
            for part in parts {
                self.move_groups(&part, &upload, size_bytes).await?;
                size_bytes += part.size_bytes;
            }
            let newest_group = self.check_complete(id, size_bytes).await?;
            self.make_whole(id).await?;
            let (etag, modified_ms) = (request.etag.clone(), self.host.now_ms());
            let object = v1::Object { size_bytes, etag, modified_ms, ..upload.value };
            let change = Transaction::replacing(&key, before.as_ref(), &object).if_present(&upload.key);
            let change = newest_group.iter().fold(change, Transaction::if_unchanged);
            let content = before.map(|before| before.value.content).unwrap_or_default();
            let trash = v1::Trash { content, upload: name.id.clone(), ..Default::default() };
            self.host.failpoint("assemble.before_commit").await;
            if self.discard(change.delete(&upload.key).delete(&keys::assembly(id)), trash, Scope::All).await? {
                return Ok(object);
            }
        }
    }

    /// The chosen parts, which from now on cannot change. None if they did just now.
    async fn freeze(
        self: &Arc<Self>,
        upload: &Stored<v1::Object>,
        choices: &[v1::assemble_request::Choice],
    ) -> Result<Option<Vec<v1::Object>>> {
        if !choices.is_sorted_by(|a, b| a.number < b.number) {
            return Err(Error::invalid("the parts' numbers must rise"));
        }
        let id = ContentId::parse(&upload.value.content)?;
        let stored = self.catalog.scan::<v1::Object>(keys::under(&keys::parts(id)));
        let mut stored: BTreeMap<Key, v1::Object> = stored.map_ok(|part| (part.key, part.value)).try_collect().await?;
        let chosen = |choice: &v1::assemble_request::Choice| {
            let part = stored.remove(&keys::part(id, choice.number)).filter(|part| part.content == choice.content);
            part.ok_or_else(|| Error::conflict(format!("part {} is missing, or has been replaced", choice.number)))
        };
        let parts: Vec<v1::Object> = choices.iter().map(chosen).collect::<Result<_>>()?;
        let assembly = v1::AssembleRequest { parts: choices.to_vec(), ..Default::default() };
        match self.catalog.get::<v1::AssembleRequest>(&keys::assembly(id)).await? {
            Some(earlier) => (earlier.value == assembly).then_some(Some(parts)).ok_or_else(frozen),
            None => {
                // Until the parts are frozen, one that has been lost can be sent again.
                for (choice, part) in choices.iter().zip(&parts) {
                    let checked = self.make_whole(ContentId::parse(&part.content)?).await;
                    checked.map_err(|error| error.within(format!("part {}", choice.number)))?;
                }
                let change = Transaction::replacing(&keys::assembly(id), None, &assembly).if_unchanged(upload);
                Ok(self.catalog.commit(change).await?.is_applied().then_some(parts))
            }
        }
    }

    async fn move_groups(&self, part: &v1::Object, upload: &Stored<v1::Object>, offset: u64) -> Result<()> {
        let (from, to) = (keys::groups(ContentId::parse(&part.content)?), ContentId::parse(&upload.value.content)?);
        while let page @ [_, ..] = &self.catalog.page::<Group>(keys::under(&from), MOVED_GROUPS).await?[..] {
            let mut change = Transaction::default().if_present(&upload.key);
            for old in page {
                let group = Group { offset: offset + old.value.offset, part: Key::new(), ..old.value.clone() };
                if change.size_bytes() < Transaction::MAX_BYTES / 4 {
                    change = change.if_unchanged(old).delete(&old.key).put(&keys::group(to, group.end()), &group);
                }
            }
            if !self.catalog.commit(change).await?.is_applied() {
                self.catalog.get::<v1::Object>(&upload.key).await?.ok_or_else(no_such_upload)?;
            }
            self.host.failpoint("assemble.after_move").await;
        }
        Ok(())
    }

    pub async fn abort_upload(self: &Arc<Self>, name: &v1::UploadName) -> Result<()> {
        let trash = self.revoke_upload(&self.open_upload(name).await?, false).await?;
        self.collect_now(trash.ok_or_else(no_such_upload)?, Scope::All).await;
        Ok(())
    }

    pub async fn abort_uploads(self: &Arc<Self>, prefix: &str, is_due: impl Fn(&v1::Object) -> bool) -> Result<()> {
        let mut uploads = self.catalog.scan::<v1::Object>(keys::under(&keys::uploads(prefix)));
        while let Some(upload) = uploads.try_next().await? {
            if is_due(&upload.value)
                && let Some(trash) = self.revoke_upload(&upload, false).await?
            {
                self.collect_now(trash, Scope::All).await;
            }
        }
        Ok(())
    }

    /// Turns an upload into trash, unless it has ended.
    pub async fn revoke_upload(
        &self,
        upload: &Stored<v1::Object>,
        keep_shards: bool,
    ) -> Result<Option<Stored<v1::Trash>>> {
        let id = ContentId::parse(&upload.value.content)?;
        let change = Transaction::default().if_present(&upload.key).delete(&upload.key).delete(&keys::assembly(id));
        let trash = v1::Trash { content: id.to_vec(), upload: id.to_vec(), keep_shards, shards: Vec::new() };
        self.commit_with_trash(change, trash).await
    }

    /// Turns the parts of an upload that has ended into trash of their own, unless assembly has emptied them.
    pub async fn release_parts(&self, upload: ContentId, keep_shards: bool) -> Result<Vec<Stored<v1::Trash>>> {
        let (range, mut released) = (keys::under(&keys::parts(upload)), Vec::new());
        // Damaged records are passed over, and stay until they are discarded.
        while let page @ [first, ..] =
            &self.catalog.scan::<v1::Object>(range.clone()).take(MOVED_GROUPS).try_collect::<Vec<_>>().await?[..]
        {
            let is_open = self.catalog.entry(&keys::upload(&first.value.key, upload)).await?.is_some();
            if is_open && self.host.has_safeguard(Safeguard::SpareLive) {
                tracing::error!(%upload, "the trash names an upload that is open. It is spared");
                break;
            }
            let (mut change, mut entries) = (Transaction::default(), Vec::new());
            for part in page {
                change = change.if_unchanged(part).delete(&part.key);
                let content = ContentId::parse(&part.value.content)?;
                if self.catalog.holds_any(&keys::groups(content)).await? {
                    let value = v1::Trash { content: content.to_vec(), keep_shards, ..Default::default() };
                    let key = self.new_trash_key();
                    change = change.put(&key, &value);
                    entries.push((key, value));
                }
            }
            if let Some(revision) = self.catalog.commit(change).await?.revision() {
                released.extend(entries.into_iter().map(|(key, value)| Stored { key, revision, value }));
            }
        }
        Ok(released)
    }
}
