//! Makes up the group of a packed object for a client of the first release: see [`Window`].
//!
//! Such a client asks by content, and packed objects are filed only by key. But it has nearly always just asked about
//! that key, so the latest are remembered. Failing that, every object is looked at.

use std::{future::ready, num::NonZero, sync::Arc};

use derive_new::new;
use futures::TryStreamExt;
use lru::LruCache;
use parking_lot::Mutex;
use restripe_codes::{Code, Plan, Scheme};
use restripe_common::{Error, Host, Result};
use restripe_model::{CodeId, ContentId, Group, Object, Owner, Stripe, Window, is_small, limits};

use crate::{
    catalog::{Catalog, code_id, keys},
    membership::Membership,
};

const REMEMBERED_KEYS: NonZero<usize> = NonZero::new(8192).unwrap();

/// Its parities are copies of its one data shard.
fn three_copies() -> Code {
    Plan::pairs(Scheme::new(1, 2).expect("1+2 is a code")).code()
}

#[derive(new)]
pub struct Windows {
    host: Arc<dyn Host>,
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
        if is_small(object.size_bytes) {
            self.recent.lock().put(object.content, object.key.clone());
        }
    }

    /// The group that holds `offset`, if `content` is a packed object's.
    pub async fn group(&self, content: ContentId, offset: u64) -> Result<Option<Group>> {
        let key = self.recent.lock().get(&content).cloned();
        let object = match key {
            _ if offset >= limits::MAX_SMALL_BYTES => None,
            Some(key) => self.catalog.get(&keys::OBJECTS.key(key)).await?.map(|object| object.value),
            None => self.search(content).await?,
        };
        let is_wanted =
            |object: &Object| object.content == content && object.extent.is_some() && offset < object.size_bytes;
        object.filter(is_wanted).map(|object| self.make_up(object)).transpose()
    }

    async fn search(&self, content: ContentId) -> Result<Option<Object>> {
        if self.catalog.holds_any(keys::GROUPS.under(content)).await?
            || !self.catalog.holds_any(keys::PACKS.all()).await?
        {
            return Ok(None);
        }
        let _turn = self.searching.lock().await;
        let mut matches =
            self.catalog.scan(keys::OBJECTS.all()).try_filter(|object| ready(object.value.content == content));
        Ok(matches.try_next().await?.map(|object| object.value).inspect(|object| self.remember(object)))
    }

    fn make_up(&self, object: Object) -> Result<Group> {
        let table = self.membership.table();
        let mut nodes = table.nodes_up();
        // A node of the first release serves no windows either.
        nodes.retain(|&node| table.get(node).is_some_and(|node| node.keeps_copies));
        if nodes.is_empty() {
            return Err(Error::refused("no node that can serve a packed object to this client is up"));
        }
        let first = self.host.random() as usize % nodes.len();
        let window =
            Window { pack: object.holder(), offset: object.bytes_in_holder().start, size_bytes: object.size_bytes };
        let [data, parities @ ..] = window.shards([0, 1, 2].map(|copy| nodes[(first + copy) % nodes.len()]));
        let code = three_copies();
        Ok(Group {
            key: object.key,
            owner: Owner::Object,
            offset: 0,
            scheme: code.scheme(),
            data: vec![data],
            used_bytes: vec![object.size_bytes],
            stripes: vec![Stripe { code: code_id(&code), members: vec![0], parities: parities.into() }],
        })
    }
}
