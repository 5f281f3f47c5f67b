//! Makes up the groups of an object for a client of 0.1.0: see [`Window`].
//!
//! Such a client asks by content, and packed objects are filed only by key. But it has nearly always just asked about
//! that key, so the latest are remembered. Failing that, every object is looked at.

use std::{future::ready, num::NonZero, sync::Arc};

use derive_new::new;
use futures::TryStreamExt;
use lru::LruCache;
use parking_lot::Mutex;
use restripe_codes::{Code, Plan, Scheme};
use restripe_common::{Error, Platform, Result};
use restripe_model::{CodeId, ContentId, Group, InlinePack, Object, Owner, Stripe, Window, is_small, limits};

use super::caller::Caller;
use crate::{
    catalog::{Catalog, code_id, codes, keys},
    membership::Membership,
};

const REMEMBERED_KEYS: NonZero<usize> = NonZero::new(8192).unwrap();
const WINDOWS_IN_A_PAGE: usize = 64;

/// Its parities are copies of its one data shard.
fn three_copies() -> Code {
    Plan::pairs(Scheme::new(1, 2).expect("1+2 is a code")).code()
}

#[derive(new)]
pub struct Windows {
    platform: Arc<dyn Platform>,
    catalog: Arc<Catalog>,
    membership: Arc<Membership>,
    #[new(value = "Mutex::new(LruCache::new(REMEMBERED_KEYS))")]
    recent: Mutex<LruCache<ContentId, String>>,
    #[new(default)]
    searching: tokio::sync::Mutex<()>,
}

impl Windows {
    /// The windows' code need not be in the catalog.
    pub fn code(id: CodeId) -> Option<Code> {
        Some(three_copies()).filter(|code| code_id(code) == id)
    }

    /// A small object is remembered even if it is in no pack, since it may be moved into one while it is read.
    pub fn remember(&self, object: &Object) {
        if is_small(object.size_bytes) || object.plan.split().is_some() {
            self.recent.lock().put(object.content, object.key.clone());
        }
    }

    /// The groups from `offset` on, if the client could not read the real ones.
    pub async fn groups(&self, content: ContentId, offset: u64) -> Result<Option<Vec<Group>>> {
        let key = self.recent.lock().get(&content).cloned();
        let object = match key {
            Some(key) => self.catalog.get(&keys::OBJECTS.key(key)).await?.map(|object| object.value),
            None if self.may_need_windows(content, offset).await? => self.search(content).await?,
            None => None,
        };
        let is_wanted = |object: &Object| {
            object.content == content
                && offset < object.size_bytes
                && (object.extent.is_some() || object.plan.split().is_some())
        };
        let Some(object) = object.filter(is_wanted) else { return Ok(None) };
        let object = Caller { is_aware: false }.may_see(object)?;
        let offsets = (offset - offset % Window::MAX_BYTES..object.size_bytes).step_by(Window::MAX_BYTES as usize);
        offsets.take(WINDOWS_IN_A_PAGE).map(|offset| self.make_up(&object, offset)).collect::<Result<_>>().map(Some)
    }

    /// For a client of 0.2.0, which reads packs but expects them to have groups.
    pub fn onto_inline(&self, pack: ContentId, inline: &InlinePack) -> Result<Group> {
        let window = Window { content: pack, offset: 0, size_bytes: inline.data.len() as u64 };
        Ok(Group { owner: Owner::NewPack, ..self.group_of(window)? })
    }

    async fn may_need_windows(&self, content: ContentId, offset: u64) -> Result<bool> {
        match self.catalog.scan(keys::GROUPS.under(content)).try_next().await {
            Ok(None) => Ok(offset < limits::MAX_SMALL_BYTES && self.catalog.holds_any(keys::MEMBERS.all()).await?),
            Ok(Some(first)) => {
                Ok(codes::get(&self.catalog, first.value.stripes[0].code).await.is_ok_and(|code| code.runs_backward()))
            }
            // Listing the real groups tells of that, if it matters to this read.
            Err(_) => Ok(false),
        }
    }

    async fn search(&self, content: ContentId) -> Result<Option<Object>> {
        let _turn = self.searching.lock().await;
        let mut matches =
            self.catalog.scan(keys::OBJECTS.all()).try_filter(|object| ready(object.value.content == content));
        Ok(matches.try_next().await?.map(|object| object.value).inspect(|object| self.remember(object)))
    }

    fn make_up(&self, object: &Object, offset: u64) -> Result<Group> {
        let size_bytes = Window::MAX_BYTES.min(object.size_bytes - offset);
        let window = Window { content: object.stored_in(), offset: object.stored_range().start + offset, size_bytes };
        Ok(Group { key: object.key.clone(), offset, ..self.group_of(window)? })
    }

    fn group_of(&self, window: Window) -> Result<Group> {
        let table = self.membership.table();
        let mut nodes = table.nodes_up();
        // A node of 0.1.0 serves no windows either.
        nodes.retain(|&node| table.get(node).is_some_and(|node| node.keeps_copies));
        if nodes.is_empty() {
            return Err(Error::refused("no node that can serve this object to this client is up"));
        }
        let first = self.platform.random() as usize % nodes.len();
        let [data, parities @ ..] = window.shards([0, 1, 2].map(|copy| nodes[(first + copy) % nodes.len()]));
        let code = three_copies();
        Ok(Group {
            key: String::new(),
            owner: Owner::Object,
            offset: 0,
            scheme: code.scheme(),
            data: vec![data],
            used_bytes: vec![window.size_bytes],
            stripes: vec![Stripe { code: code_id(&code), members: vec![0], parities: parities.into() }],
        })
    }
}
