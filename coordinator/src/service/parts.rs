//! The parts that the handlers call, and the answers that take more than one of them to make.

use std::{collections::BTreeMap, sync::Arc};

use prost::Message;
use restripe_common::{Platform, Reason, Result, audit::AuditLog};
use restripe_model::{ContentId, Group, InlinePack, Object, limits, part_of_pack};
use restripe_proto::{checksum::crc, v1};

use crate::{
    catalog::Catalog,
    garbage::Collector,
    health::{CodeUses, Health},
    jobs::Scheduler,
    legacy::{Caller, Windows},
    membership::Membership,
    namespace::{
        AccessKeys, Amendments, Buckets, DamagedRecords, Deletes, Holds, Inline, KnownKeys, Listings, NewGroups,
        Objects, Packs, Puts, Rules, Uploads,
    },
    rescue::Rescue,
};

/// The read of a larger object may well begin far from its first groups, and gains little from one call less.
const PREFETCHED_BYTES: u64 = 32 << 20;

pub struct Parts {
    pub platform: Arc<dyn Platform>,
    pub catalog: Arc<Catalog>,
    pub membership: Arc<Membership>,
    pub collector: Arc<Collector>,
    pub objects: Arc<Objects>,
    pub listings: Listings,
    pub amendments: Amendments,
    pub deletes: Arc<Deletes>,
    pub holds: Arc<Holds>,
    pub puts: Arc<Puts>,
    pub groups: Arc<NewGroups>,
    pub packs: Arc<Packs>,
    pub inline: Arc<Inline>,
    pub windows: Windows,
    pub uploads: Arc<Uploads>,
    pub buckets: Arc<Buckets>,
    pub rules: Arc<Rules>,
    pub access_keys: Arc<AccessKeys>,
    pub known_keys: Arc<KnownKeys>,
    pub damaged: DamagedRecords,
    pub health: Arc<Health>,
    pub uses: Arc<CodeUses>,
    pub scheduler: Arc<Scheduler>,
    pub rescue: Rescue,
    pub audit_log: Option<Arc<AuditLog>>,
}

impl Parts {
    pub(super) async fn with_directory(&self, groups: &[Group]) -> Result<v1::Groups> {
        let messages = fitting_a_message(groups.iter().map(Group::message));
        let directory = Some(self.membership.directory_for(&groups[..messages.len()]).await?);
        Ok(v1::Groups { groups: messages, directory, ..Default::default() })
    }

    /// A page of groups, from the one that holds `offset`. An inline pack has its bytes in their place.
    pub(super) async fn groups_from(&self, content: ContentId, offset: u64) -> Result<v1::Groups> {
        match self.objects.inline(content).await? {
            Some(InlinePack { data, .. }) => {
                Ok(v1::Groups { inline_checksum: crc(&data), inline: data, ..Default::default() })
            }
            None => self.with_directory(&self.objects.groups_from(content, offset).await?).await,
        }
    }

    /// The same for a client of an earlier release.
    pub(super) async fn legacy_groups_from(
        &self,
        content: ContentId,
        offset: u64,
        reads_packs: bool,
    ) -> Result<v1::Groups> {
        let made_up = match self.objects.inline(content).await? {
            Some(inline) => Some(vec![self.windows.onto_inline(content, &inline)?]),
            None if reads_packs => None,
            None => self.windows.groups(content, offset).await?,
        };
        match made_up {
            Some(groups) => self.with_directory(&groups).await,
            None => {
                let groups = self.groups_from(content, offset).await?;
                // The caller may have its content from a listing, which refuses nothing.
                if let Some(first) = groups.groups.first().filter(|first| !first.key.is_empty())
                    && let Ok(object) = self.objects.get(&first.key).await
                    && object.content == content
                {
                    Caller { is_aware: false }.may_see(object)?;
                }
                Ok(groups)
            }
        }
    }

    /// Outcomes with what a reader needs next. Whatever is left out, for any reason, it asks for in a call of its own.
    pub(super) async fn for_reading(&self, found: Vec<Result<Object>>) -> Vec<v1::Outcome> {
        // A caller who asks for several is busy, and knows the groups of their packs as a rule.
        let (is_alone, mut room_bytes) = (found.len() == 1, limits::MAX_MESSAGE_BYTES as u64 / 4);
        let (mut packs, mut outcomes) = (BTreeMap::new(), Vec::new());
        for object in found {
            let mut own = outcome(&object, None);
            if let Some(object) = object.ok().filter(|object| (1..=PREFETCHED_BYTES).contains(&object.size_bytes)) {
                let content = object.stored_in();
                if object.extent.is_some() && !packs.contains_key(&content) {
                    packs.insert(content, self.objects.inline(content).await.ok().flatten());
                }
                match packs.get(&content) {
                    Some(Some(inline)) if object.size_bytes <= room_bytes => {
                        room_bytes -= object.size_bytes;
                        own.data = part_of_pack(&inline.data, object.stored_range()).unwrap_or_default();
                    }
                    _ if is_alone => own.groups = self.groups_from(content, 0).await.ok(),
                    _ => {}
                }
            }
            outcomes.push(own);
        }
        outcomes
    }
}

pub fn outcome(result: &Result<Object>, safety: Option<&v1::Safety>) -> v1::Outcome {
    match result {
        Ok(object) => v1::Outcome {
            object: Some(v1::Object { safety: safety.cloned(), ..object.message() }),
            ..Default::default()
        },
        Err(error) => v1::Outcome {
            error_code: error.code(),
            error: error.to_string(),
            error_reason: error.reason().and_then(Reason::name).unwrap_or_default().to_owned(),
            ..Default::default()
        },
    }
}

/// As many of `records` as leave room in a message for the rest of it.
pub fn fitting_a_message<T: Message>(records: impl Iterator<Item = T>) -> Vec<T> {
    let mut size_bytes = 0;
    let fits = |record: &T| {
        size_bytes += record.encoded_len();
        size_bytes <= limits::MAX_MESSAGE_BYTES / 2
    };
    records.take_while(fits).collect()
}
