//! Write, swap, then delete.

use std::{collections::BTreeSet, sync::Arc};

use prost::Message;
use restripe_codes::Code;
use restripe_common::{Error, Result};
use restripe_model::{Group, RecordId, Shard, ShardId, Stripe, limits};
use restripe_proto::v1;
use tokio_util::task::AbortOnDropHandle;

use super::design::Design;
use crate::{
    catalog::{Stored, code_id, keys},
    cluster::Cluster,
    engine::{Key, Transaction},
    garbage::Scope,
};

/// A record is cut, where no stripe spans the cut, once it has this many data shards.
const PREFERRED_RECORD_WIDTH: usize = 128;
/// What a swap needs beside its groups and its trash: the object's record, with its attributes, and some keys.
const RECORD_ROOM_BYTES: usize = 32 << 10;

/// The object's record as this conversion last left it. Each swap rewrites it, so two conversions cannot interleave.
pub type Claim = tokio::sync::Mutex<Stored<v1::Object>>;

/// New shards that the catalog knows are being written.
pub struct Pending {
    cluster: Arc<Cluster>,
    key: Key,
    /// The groups that the shards are for.
    scope: Scope,
    is_settled: bool,
    _renewing: AbortOnDropHandle<Option<()>>,
}

impl Pending {
    pub async fn record(cluster: &Arc<Cluster>, old: &[Stored<Group>], design: &Design) -> Result<Self> {
        // Found out now, and not after everything has been written. Each digest to come takes five bytes.
        let (change, trash) = replacement(old, design)?;
        let size_bytes =
            change.size_bytes() + trash.encoded_len() + 5 * design.new_shards().count() + RECORD_ROOM_BYTES;
        limits::at_most("the size in bytes of this change to the catalog", size_bytes, Transaction::MAX_BYTES)?;

        let scope =
            Scope::bytes(keys::content_of_group(&old[0].key)?, old[0].value.offset..old[old.len() - 1].value.end());
        let key = keys::intent(RecordId::random(&*cluster.host));
        let (renewer, renewed) = (cluster.clone(), key.clone());
        let renewing = cluster.spawn(async move {
            loop {
                tokio::time::sleep(limits::INTENT_RENEWAL).await;
                // If the intent does lapse, the swap finds out.
                renewer.renew(&renewed).await.ok();
            }
        });
        let _renewing = AbortOnDropHandle::new(renewing);
        let pending = Self { cluster: cluster.clone(), key, scope, is_settled: false, _renewing };
        let shards = design.new_shards().map(Shard::message).collect();
        let intent = v1::Intent { shards, owner: cluster.id.to_vec(), ..Default::default() };
        cluster.begin(&pending.key, &intent).await?;
        cluster.host.failpoint("rework.after_intent").await;
        Ok(pending)
    }

    pub async fn abandon(mut self) {
        self.is_settled = self.cluster.abandon(&self.key, &self.scope).await.is_ok();
    }

    /// Puts the design's stripes in the place of `old`, if neither they nor the intent have changed.
    pub async fn swap(mut self, old: &[Stored<Group>], design: &Design, claim: Option<&Claim>) -> Result<()> {
        let cluster = self.cluster.clone();
        let (change, trash) = replacement(old, design)?;
        let codes: Vec<&Code> = design.stripes.iter().map(|stripe| &stripe.code).collect();
        let change = cluster.catalog.with_codes(change.if_present(&self.key).delete(&self.key), &codes).await?;

        cluster.host.failpoint("rework.before_swap").await;
        let trash = match claim {
            None => cluster.commit_with_trash(change, trash).await?,
            Some(claim) => {
                let mut object = claim.lock().await;
                let value = v1::Object { converting_to: design.scheme.to_string(), ..object.value.clone() };
                let trash =
                    cluster.commit_with_trash(change.if_unchanged(&object).put(&object.key, &value), trash).await?;
                trash.inspect(|trash| (object.revision, object.value) = (trash.revision, value))
            }
        };
        let Some(trash) = trash else {
            self.abandon().await;
            return Err(Error::conflict("the object changed meanwhile"));
        };
        self.is_settled = true;
        cluster.host.failpoint("rework.after_swap").await;
        cluster.collect_now(trash, self.scope.clone()).await;
        Ok(())
    }
}

impl Drop for Pending {
    /// A cancelled job gives its space back at once. After a crash, the intent expires instead.
    fn drop(&mut self) {
        if !self.is_settled && tokio::runtime::Handle::try_current().is_ok() {
            let (cluster, key, scope) = (self.cluster.clone(), self.key.clone(), self.scope.clone());
            self.cluster.spawn(async move { cluster.abandon(&key, &scope).await });
        }
    }
}

/// The change of the group records, and the trash that it leaves.
fn replacement(old: &[Stored<Group>], design: &Design) -> Result<(Transaction, v1::Trash)> {
    let (content, new) = (keys::content_of_group(&old[0].key)?, assemble(old, design));
    let change = old.iter().fold(Transaction::default(), |change, group| change.if_unchanged(group).delete(&group.key));
    let change = new.iter().fold(change, |change, group| change.put(&keys::group(content, group.end()), group));
    let kept: BTreeSet<ShardId> = new.iter().flat_map(Group::shards).map(|shard| shard.id).collect();
    let retired = old.iter().flat_map(|group| group.value.shards()).filter(|shard| !kept.contains(&shard.id));
    Ok((change, v1::Trash { shards: retired.map(Shard::message).collect(), ..Default::default() }))
}

/// The records of the reworked groups.
fn assemble(old: &[Stored<Group>], design: &Design) -> Vec<Group> {
    let mut data: Vec<Shard> = old.iter().flat_map(|group| group.value.data.clone()).collect();
    let mut stripes = Vec::new();
    for stripe in &design.stripes {
        let (own_data, parities) = stripe.shards.split_at(stripe.members.len());
        stripe.members.iter().zip(own_data).for_each(|(&member, &shard)| data[member] = shard);
        stripes.push(Stripe {
            code: code_id(&stripe.code),
            members: stripe.members.clone(),
            parities: parities.to_vec(),
        });
    }
    stripes.sort_by_key(|stripe| stripe.members.iter().min().copied());
    let used_bytes = old.iter().flat_map(|group| group.value.used_bytes.clone()).collect();
    let joined = Group { scheme: design.scheme, data, used_bytes, stripes, ..old[0].value.clone() };
    if old.len() == 1 { vec![joined] } else { cut(joined) }
}

/// Keeps records from growing with each conversion that joins groups.
fn cut(mut rest: Group) -> Vec<Group> {
    let mut groups = Vec::new();
    loop {
        let (mut width, mut reach) = (0, 0);
        let is_clean_cut = |stripe: &Stripe| {
            width += stripe.members.len();
            reach = stripe.members.iter().fold(reach, |reach, member| reach.max(member + 1));
            // A record is keyed by its end, so each needs some of the object's bytes.
            let has_bytes = |used: &[u64]| used.iter().any(|&bytes| bytes > 0);
            width == reach
                && width >= PREFERRED_RECORD_WIDTH
                && has_bytes(&rest.used_bytes[..width])
                && has_bytes(&rest.used_bytes[width..])
        };
        let Some(last) = rest.stripes.iter().position(is_clean_cut) else {
            groups.push(rest);
            return groups;
        };
        let (data, used_bytes, mut stripes) =
            (rest.data.split_off(width), rest.used_bytes.split_off(width), rest.stripes.split_off(last + 1));
        stripes.iter_mut().flat_map(|stripe| &mut stripe.members).for_each(|member| *member -= width);
        let next = Group {
            offset: rest.end(),
            data,
            used_bytes,
            stripes,
            key: rest.key.clone(),
            part: rest.part.clone(),
            ..rest
        };
        groups.push(std::mem::replace(&mut rest, next));
    }
}
