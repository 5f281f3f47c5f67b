//! Walks the catalog and asks the nodes, to learn which stripes are whole. Nothing is taken on the catalog's word.

use std::collections::{BTreeMap, BTreeSet};

use futures::TryStreamExt;
use restripe_codes::Scheme;
use restripe_common::{ErrorKind, Result};
use restripe_model::{Group, NodeId, Shard, Stripe, code_error};
use restripe_proto::{v1, v1::check_request::Depth};

use crate::{
    catalog::{self, Stored, keys, record},
    cluster::Cluster,
    engine::{Entry, Key, Transaction},
    inspect::Findings,
    placement::{Seating, Sites},
};

const LISTED_NAMES: usize = 20;

/// A group that needs work.
#[derive(Clone, Debug, Default)]
pub struct Ailing {
    pub key: Key,
    pub length: u64,
    /// How many more losses its weakest readable stripe would survive.
    pub margin: usize,
    /// The nodes of its unsound shards.
    pub nodes: BTreeSet<NodeId>,
    pub lost: u64,
    degraded: u64,
    misplaced: u64,
}

/// One walk over the whole catalog.
struct Survey<'a> {
    cluster: &'a Cluster,
    sites: &'a Sites,
    seatings: BTreeMap<Scheme, Seating<'a>>,
    /// Contents that are still being uploaded, or have been deleted.
    invisible: BTreeSet<Vec<u8>>,
    /// Contents with a damaged group record. Groups sort before objects, which then give them their names.
    holed: BTreeSet<Vec<u8>>,
    /// A node that hangs is waited for once, not once for every page.
    silent: Vec<NodeId>,
    status: v1::ClusterStatus,
}

impl Cluster {
    /// The cluster's health. `on_ailing` is told of every group with a degraded, lost or misplaced stripe.
    pub async fn survey(&self, mut on_ailing: impl FnMut(Ailing)) -> Result<v1::ClusterStatus> {
        self.open_record().await?;
        let mut survey = Survey {
            cluster: self,
            sites: &self.roster.sites(&[]),
            seatings: BTreeMap::new(),
            invisible: self.invisible_contents().await?,
            holed: BTreeSet::new(),
            silent: Vec::new(),
            status: v1::ClusterStatus::default(),
        };
        let mut pages = catalog::pages(self.catalog.engine().clone(), keys::under(b""));
        while let Some(page) = pages.try_next().await? {
            let groups = page.iter().filter_map(|entry| survey.read(entry)).collect();
            survey.check_groups(groups).await?.into_iter().for_each(&mut on_ailing);
            self.save_corrections(&page).await;
        }
        let warnings = self.catalog.engine().condition().warning().map(str::to_owned).into_iter();
        let warnings = warnings.chain(self.replacement_warnings()).collect();
        Ok(v1::ClusterStatus { directory: Some(self.roster.directory()), warnings, ..survey.status })
    }

    async fn invisible_contents(&self) -> Result<BTreeSet<Vec<u8>>> {
        let intents = self.catalog.all::<v1::Intent>(keys::INTENTS).await?;
        let mut contents: BTreeSet<Vec<u8>> =
            intents.into_iter().filter_map(|intent| Some(intent.value.upload?.content)).collect();
        let mut entries = self.catalog.scan::<v1::Trash>(keys::under(keys::TRASH));
        while let Some(trash) = entries.try_next().await? {
            contents.insert(trash.value.content);
        }
        Ok(contents)
    }

    /// Writes back records in which one flipped bit was put right, before a second can join it.
    async fn save_corrections(&self, page: &[Entry]) {
        for Entry { key, value, revision } in page {
            if let Some(value) = record::corrected(key, value) {
                let saved =
                    self.catalog.commit(Transaction::default().if_at(key, *revision).put_value(key, value)).await;
                tracing::warn!(?saved, "the catalog record {} had a flipped bit. Check its disk", keys::name(key));
            }
        }
    }
}

impl Survey<'_> {
    /// Takes in one entry. Returns it if it is a group whose shards should be there.
    fn read(&mut self, entry: &Entry) -> Option<Stored<Group>> {
        if entry.key.starts_with(keys::GROUPS) {
            let content = keys::content_of_group(&entry.key).unwrap_or_default().to_vec();
            match Stored::<Group>::parse(entry) {
                Ok(group) => return (group.value.sealed && !self.invisible.contains(&content)).then_some(group),
                Err(_) => _ = self.holed.insert(content),
            }
        } else if let Some(key) = entry.key.strip_prefix(keys::OBJECTS) {
            self.status.objects += 1;
            let object = Stored::<v1::Object>::parse(entry).map(|object| object.value);
            if object.as_ref().ok().is_none_or(|object| self.holed.contains(&object.content)) {
                self.note_unreadable(&String::from_utf8_lossy(key));
            }
            if let Ok(object) = object {
                self.status.codes.entry(object.code).or_default().objects += 1;
                return None;
            }
        } else if record::check(entry).is_ok() {
            return None;
        }
        self.status.damaged_records += 1;
        if self.status.damaged_record_names.len() < LISTED_NAMES {
            self.status.damaged_record_names.push(keys::name(&entry.key));
        }
        None
    }

    fn note_unreadable(&mut self, key: &str) {
        if self.status.lost_keys.len() < LISTED_NAMES && !self.status.lost_keys.iter().any(|known| known == key) {
            self.status.lost_keys.push(key.to_owned());
        }
    }

    async fn inspect(&mut self, shards: impl Iterator<Item = &Shard>, depth: Depth) -> Findings {
        let shards = shards.filter(|shard| !self.silent.contains(&shard.node)).copied().collect();
        let findings = self.cluster.inspect(&self.cluster.peers, shards, depth).await;
        self.silent.extend(&findings.silent);
        findings
    }

    async fn check_groups(&mut self, groups: Vec<Stored<Group>>) -> Result<Vec<Ailing>> {
        let shards: Vec<Shard> = groups.iter().flat_map(|group| group.value.shards()).copied().collect();
        let (findings, mut found) = (self.inspect(shards.iter(), Depth::Presence).await, Vec::new());
        for group in groups {
            let ailing = self.diagnose(&group, &findings).await?;
            // Shards that a conversion or a delete has just removed are no ailment.
            if ailing.is_some() && !self.cluster.is_current(&group).await? {
                continue;
            }
            let usage = self.status.codes.entry(group.value.scheme.to_string()).or_default();
            usage.size_bytes += group.value.length();
            usage.stored_bytes += group.value.stored_bytes();
            self.status.stripes += group.value.stripes.len() as u64;
            let Some(ailing) = ailing else { continue };
            self.status.degraded_stripes += ailing.degraded;
            self.status.lost_stripes += ailing.lost;
            self.status.misplaced_stripes += ailing.misplaced;
            if ailing.lost > 0 {
                self.note_unreadable(&group.value.key);
            }
            found.push(ailing);
        }
        Ok(found)
    }

    async fn diagnose(&mut self, stored: &Stored<Group>, findings: &Findings) -> Result<Option<Ailing>> {
        let (group, sites) = (&stored.value, self.sites);
        let mut ailing = Ailing { margin: usize::MAX, ..Ailing::default() };
        for stripe in &group.stripes {
            let (sound, unsound): (Vec<Shard>, Vec<Shard>) =
                group.shards_of(stripe).into_iter().partition(|shard| findings.is_sound(shard));
            let scheme = Scheme::new(stripe.members.len(), stripe.parities.len()).map_err(code_error)?;
            let seating = self.seatings.entry(scheme).or_insert_with(|| sites.stripe(scheme));
            ailing.misplaced += u64::from(seating.clashes(sound.iter().map(|shard| shard.node)) > 0);
            ailing.nodes.extend(unsound.iter().map(|shard| shard.node));
            if unsound.len() <= scheme.r() || self.can_recover(group, stripe).await? {
                ailing.margin = ailing.margin.min(scheme.r().saturating_sub(unsound.len()));
                ailing.degraded += u64::from(!unsound.is_empty());
            } else {
                ailing.lost += 1;
            }
        }
        let is_ailing = ailing.misplaced > 0 || !ailing.nodes.is_empty();
        Ok(is_ailing.then(|| Ailing { key: stored.key.clone(), length: group.length(), ..ailing }))
    }

    /// Takes a closer look at a stripe with more than r unsound shards, whose damage may lie in different blocks.
    async fn can_recover(&mut self, group: &Group, stripe: &Stripe) -> Result<bool> {
        let shards = group.shards_of(stripe);
        if shards.iter().filter(|shard| self.silent.contains(&shard.node)).count() > stripe.parities.len() {
            return Ok(false);
        }
        match self.cluster.catalog.code(stripe.code).await {
            Ok(code) => Ok(self.inspect(shards.iter(), Depth::Header).await.can_recover(&code, &shards)),
            Err(error) if error.kind() == ErrorKind::Damaged => Ok(false),
            Err(error) => Err(error),
        }
    }
}
