//! Listing, describing and deleting objects.

use std::{
    collections::BTreeMap,
    sync::atomic::{AtomicUsize, Ordering},
};

use futures::{Stream, StreamExt, TryStreamExt, stream};
use restripe_codes::Shards;
use restripe_common::Reason;
use restripe_model::{
    self as model, Attributes, ContentId, Group, ListEntry, Lock, VersionInfo, Which, encryption::Encryption, limits,
    non_empty,
};
use restripe_proto::v1;
use restripe_transfer::{call, rpc::CoordinatorClient};
use serde::Serialize;

use crate::{Client, Error, ErrorKind, Result, Safety, client::Session};

pub fn outcome(v1::Outcome { object, error_code, error, error_reason, .. }: v1::Outcome) -> Result<v1::Object> {
    object.ok_or_else(|| Error::from_code(error_code, error).because(Reason::from_name(&error_reason)))
}

pub fn no_cheap_repair() -> Error {
    Error::refused("cheap repair needs a coordinator of 0.3.0 or later")
}

/// A stored object.
#[derive(Clone, Debug, Eq, Serialize)]
#[non_exhaustive]
pub struct Object {
    /// Its name.
    pub key: String,
    /// Its length.
    pub size_bytes: u64,
    /// Its code, such as `6+3`.
    pub code: String,
    /// The code that some of its stripes already have, if a conversion has begun and not ended.
    pub converting_to: Option<String>,
    /// The codes that it was laid out for.
    pub plan: Vec<String>,
    /// It is in rotated codes, wherever their shape has one.
    pub cheap_repair: bool,
    /// When it was put, or last touched through S3, in milliseconds since 1970. A conversion does not change this.
    pub modified_ms: u64,
    /// The id of its version, which may be `null`. None if it was stored without versioning.
    pub version_id: Option<String>,
    /// It is encrypted at rest.
    pub encrypted: bool,
    /// The id of the cluster's key that it needs. None if it is not encrypted, or is under its writer's own key.
    pub encryption_key_id: Option<String>,
    /// What it survives. Only a put and [`Client::stat`] tell, so it takes no part in `==`.
    #[serde(flatten)]
    pub safety: Option<Safety>,
}

impl PartialEq for Object {
    fn eq(&self, other: &Self) -> bool {
        let Self {
            key,
            size_bytes,
            code,
            converting_to,
            plan,
            cheap_repair,
            modified_ms,
            version_id,
            encrypted,
            encryption_key_id,
            safety: _,
        } = self;
        (key, size_bytes, code, converting_to, plan)
            == (&other.key, &other.size_bytes, &other.code, &other.converting_to, &other.plan)
            && (cheap_repair, modified_ms, version_id, encrypted, encryption_key_id)
                == (
                    &other.cheap_repair,
                    &other.modified_ms,
                    &other.version_id,
                    &other.encrypted,
                    &other.encryption_key_id,
                )
    }
}

impl Object {
    pub(crate) fn new(object: v1::Object) -> Self {
        let v1::Object { key, size_bytes, code, converting_to, plan, cheap_repair, modified_ms, safety, .. } = object;
        let (encrypted, encryption) =
            (object.encryption.is_some(), Encryption::parse(object.encryption).ok().flatten());
        let version = VersionInfo::parse(object.version).ok().filter(|version| !version.id.is_unversioned());
        Self {
            key,
            encryption_key_id: encryption.as_ref().and_then(|own| own.key.key_id).map(|id| id.to_string()),
            size_bytes: encryption.map_or(size_bytes, |own| own.plain_length(size_bytes)),
            version_id: version.map(|version| version.label()),
            encrypted,
            code,
            converting_to: non_empty(converting_to),
            plan,
            cheap_repair,
            modified_ms,
            safety: safety.and_then(Safety::new),
        }
    }
}

/// An object, and where its shards are.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct Layout {
    /// The object.
    #[serde(flatten)]
    pub object: Object,
    /// The payload of all its shards, or its share of its pack's.
    pub stored_bytes: u64,
    /// Its stripes, or its pack's.
    pub stripes: Vec<StripeInfo>,
    /// The pack that it shares with other small objects, if it is in one.
    pub pack: Option<PackInfo>,
}

/// The pack of an object.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct PackInfo {
    /// Its id.
    pub id: String,
    /// Where the object begins in it.
    pub offset_bytes: u64,
    /// The objects that are in it, this one included.
    pub objects: u64,
    /// The payload of all its shards.
    pub stored_bytes: u64,
    /// How much of that compaction would free.
    pub reclaimable_bytes: u64,
    /// The pack has no stripes. Its bytes are in the catalog and its copies, and will soon move to one that has.
    pub inline: bool,
}

/// One stripe of an object.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct StripeInfo {
    /// Its own code. A short last stripe has fewer data shards than the object's code.
    pub code: String,
    /// Subsymbols in each shard.
    pub alpha: usize,
    /// `power`, `cauchy` or `rotated`. None if its matrix cannot be read.
    pub family: Option<&'static str>,
    /// The shards that are read to rebuild one data shard, on average.
    #[serde(serialize_with = "as_number")]
    pub repair_shards: Option<Shards>,
    /// The data shards, then the parities.
    pub shards: Vec<ShardInfo>,
}

fn as_number<S: serde::Serializer>(shards: &Option<Shards>, serializer: S) -> Result<S::Ok, S::Error> {
    shards.map(|shards| *shards.numer() as f64 / *shards.denom() as f64).serialize(serializer)
}

/// What a shard holds.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Role {
    /// The object's own bytes.
    Data,
    /// A sum of the stripe's data.
    Parity,
}

/// One shard of a stripe.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct ShardInfo {
    /// Its id, which is part of its file's name.
    pub id: String,
    /// Data or parity.
    pub role: Role,
    /// Its node's `host:port`.
    pub address: String,
    /// Its payload.
    pub size_bytes: u64,
}

impl Client {
    /// Left unparsed, so that an object at a code from a later release can still be described and deleted.
    async fn record_of(&self, key: &str) -> Result<v1::Object> {
        limits::check_key(key)?;
        let client = self.clone();
        self.shared.object_lookups.ask(key, |keys| client.records_of(keys)).await
    }

    async fn records_of(self, keys: Vec<String>) -> Result<Vec<Result<v1::Object>>> {
        if let [key] = &keys[..] {
            return Ok(vec![call!(self, stat, v1::StatRequest { key: key.clone() }).await]);
        }
        let request = v1::StatManyRequest { keys, is_for_reading: false };
        Ok(call!(self, stat_many, request).await?.outcomes.into_iter().map(outcome).collect())
    }

    /// Describes an object.
    pub async fn head(&self, key: &str) -> Result<Object> {
        self.record_of(key).await.map(Object::new)
    }

    /// Describes an object and every shard of it.
    pub async fn stat(&self, key: &str) -> Result<Layout> {
        let mut object = self.record_of(key).await?;
        loop {
            let error = match self.layout_of(object.clone()).await {
                Err(error) if error.kind() == ErrorKind::Conflict => error,
                described => return described,
            };
            // Compaction may have moved it.
            let before = std::mem::replace(&mut object, self.record_of(key).await?);
            if before.extent == object.extent {
                return Err(error);
            }
        }
    }

    async fn layout_of(&self, object: v1::Object) -> Result<Layout> {
        let content = ContentId::parse(object.extent.as_ref().map_or(&object.content, |extent| &extent.pack))?;
        let (mut groups, mut inline) = (Vec::<Group>::new(), false);
        while let offset = groups.last().map_or(0, Group::end)
            && offset < object.size_bytes
        {
            let page = self.shared.store.layouts.groups_from(content, offset).await?.groups;
            if page.is_empty() {
                inline = true;
                break;
            }
            // A conversion may have joined the next group with some that were already read.
            groups.retain(|group| group.end() <= page[0].offset);
            match groups.last().map_or(0, Group::end) == page[0].offset {
                true => groups.extend(page),
                false => groups.clear(),
            }
        }
        let (mut stripes, mut costs) = (Vec::new(), BTreeMap::new());
        let all = groups.iter().flat_map(|group| group.stripes.iter().map(move |stripe| (group, stripe)));
        for (group, stripe) in Vec::from_iter(all) {
            let k = stripe.members.len();
            let shards = group.shards_of(stripe).into_iter().enumerate().map(|(place, shard)| ShardInfo {
                id: shard.id.to_string(),
                role: if place < k { Role::Data } else { Role::Parity },
                address: self.shared.peers.address(shard.node).unwrap_or_default(),
                size_bytes: shard.size_bytes(),
            });
            let (family, repair_shards) = match costs.get(&stripe.code) {
                Some(&known) => known,
                None => {
                    let code = self.shared.store.layouts.code(stripe.code).await.ok();
                    *costs.entry(stripe.code).or_insert(code.map(|code| (code.family().name(), code.repair_cost())))
                }
            }
            .unzip();
            stripes.push(StripeInfo {
                family,
                repair_shards,
                code: group.scheme_of(stripe).to_string(),
                alpha: stripe.parities[0].alpha,
                shards: shards.collect(),
            });
        }
        let (mut stored_bytes, mut pack) = (groups.iter().map(Group::stored_bytes).sum(), None);
        if let Some(extent) = &object.extent {
            let v1::PackInfo { objects, reclaimable_bytes, .. } =
                call!(self, describe_pack, v1::Id { id: content.to_vec() }).await?;
            let (id, offset_bytes) = (content.to_string(), extent.offset);
            pack = Some(PackInfo { id, offset_bytes, objects, stored_bytes, reclaimable_bytes, inline });
            stored_bytes = stored_bytes * object.size_bytes / groups.last().map_or(1, Group::end);
        }
        Ok(Layout {
            object: Object { safety: self.assess_content(content).await?, ..Object::new(object) },
            stored_bytes,
            stripes,
            pack,
        })
    }

    /// The objects whose keys start with `prefix`, in the order of their bytes.
    pub fn list(&self, prefix: &str) -> impl Stream<Item = Result<Object>> + Send + Unpin + use<> {
        let next_page = |(client, request): (Self, v1::ListRequest)| async move {
            let objects = call!(client, list, request.clone()).await?.objects;
            let next = objects.last().map(|last| v1::ListRequest { after: last.key.clone(), ..request });
            Ok::<_, Error>(
                next.map(|next| (stream::iter(objects.into_iter().map(Object::new).map(Ok)), (client, next))),
            )
        };
        let first = v1::ListRequest { prefix: prefix.to_owned(), ..Default::default() };
        stream::try_unfold((self.clone(), first), next_page).try_flatten().boxed()
    }

    /// Deletes an object, and returns what it was. Of one whose record is damaged, only the key is known.
    ///
    /// In a bucket with versioning this leaves a delete marker, and the object stays as a noncurrent version.
    pub async fn delete(&self, key: &str) -> Result<Object> {
        let object = match self.record_of(key).await {
            Err(error) if error.kind() == ErrorKind::Damaged => {
                v1::Object { key: key.to_owned(), ..Default::default() }
            }
            found => found?,
        };
        call!(self, delete, object.clone()).await.map(|_| Object::new(object))
    }
}

#[doc(hidden)]
impl Session {
    pub async fn find(&self, key: &str) -> Result<model::Object> {
        self.find_version(key, Which::Current).await
    }

    /// It may be a delete marker.
    pub async fn find_version(&self, key: &str, which: Which) -> Result<model::Object> {
        let record = match which {
            Which::Current => self.record_of(key).await,
            _ => match call!(self, stat_version, which.of(key)).await {
                // A coordinator of an earlier release has only such versions.
                Err(error) if error.reason() == Some(Reason::UnknownCall) && which.is(&VersionInfo::default()) => {
                    self.record_of(key).await
                }
                found => found,
            },
        };
        model::Object::parse(record?)
    }

    /// Unlike [`Client::list`], this includes the keys of objects whose records are damaged.
    pub fn keys(&self, prefix: &str) -> impl Stream<Item = Result<String>> + Send + Unpin + use<> {
        let next_page = |(client, request): (Self, v1::ListKeysRequest)| async move {
            let v1::Keys { keys, cursor } = call!(client, list_keys, request.clone()).await?;
            let next = (!cursor.is_empty()).then_some((client, v1::ListKeysRequest { cursor, ..request }));
            Ok::<_, Error>(next.map(|next| (stream::iter(keys.into_iter().map(Ok)), next)))
        };
        let first = v1::ListKeysRequest { prefix: prefix.to_owned(), cursor: Vec::new() };
        stream::try_unfold((self.clone(), first), next_page).try_flatten().boxed()
    }

    /// More than `count` objects and rolled-up prefixes, if there are so many.
    pub async fn entries(&self, mut request: v1::ListRequest, count: usize) -> Result<Vec<ListEntry>> {
        let mut entries = Vec::new();
        while entries.len() <= count {
            request.limit = (count + 1 - entries.len()) as u32;
            let page = call!(self, list, request.clone()).await?.objects;
            let Some(last) = page.last() else { break };
            request.after = last.key.clone();
            entries.extend(page);
        }
        entries.into_iter().map(ListEntry::parse).collect()
    }

    /// Fails with a conflict if the key no longer holds this version, or it has been touched since.
    pub async fn delete_exactly(&self, object: &model::Object) -> Result<()> {
        let tries = AtomicUsize::new(0);
        let delete = |mut coordinator: CoordinatorClient, request| {
            tries.fetch_add(1, Ordering::Relaxed);
            async move { coordinator.delete_exactly(request).await }
        };
        match self.coordinators().call(object.message(), delete).await {
            // An earlier try may have deleted it.
            Err(error) if error.kind() == ErrorKind::Conflict && tries.into_inner() > 1 => {
                Err(Error::unreachable("the object has gone, and the answer to its delete was lost"))
            }
            outcome => outcome.map(drop),
        }
    }

    /// Fails with a conflict if the version's content or attributes are no longer those of `before`.
    pub async fn swap_attributes(
        &self,
        before: &model::Object,
        attributes: Attributes,
        terms: SwapTerms,
    ) -> Result<model::Object> {
        let SwapTerms { touch, is_copy, lock, version } = terms;
        let (before, lock) = (Some(before.message()), lock.message());
        let request = v1::SwapAttributesRequest { before, attributes, touch, is_copy, lock, version: version.to_vec() };
        model::Object::parse(call!(self, swap_attributes, request).await?)
    }
}

/// As in `SwapAttributesRequest`.
#[derive(Clone, Copy, Default)]
#[allow(missing_docs)]
pub struct SwapTerms {
    pub touch: bool,
    pub is_copy: bool,
    pub lock: Lock,
    pub version: model::VersionId,
}
