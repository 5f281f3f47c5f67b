//! Where an object's bytes are.
//!
//! The bytes lie in order in data shards, which are files on nodes. A stripe ties some data shards to their parities.
//! A group is a run of data shards with their stripes, and is one catalog record. At 4+1, planned for 8+2:
//!
//! ```text
//! data shards   d0 d1 d2 d3   d4 d5 d6 d7
//! stripes       \-- + p ---/  \-- + p ---/    as it is written
//!               \------- + p p ----------/    after the conversion: the same data shards, with new parities
//! ```

use restripe_codes::{MAX_ALPHA, Scheme};
use restripe_common::{Error, Result};
use restripe_proto::v1;

use crate::{CodeId, ContentId, NodeId, PartId, ShardId, code_error, limits, parse_scheme};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Shard {
    pub id: ShardId,
    pub node: NodeId,
    pub alpha: usize,
    pub subsymbol_bytes: u64,
    /// See [`Fingerprints::digest`](crate::Fingerprints::digest). None until the shard has been written.
    pub digest: Option<u32>,
}

impl Shard {
    pub fn size_bytes(&self) -> u64 {
        self.alpha as u64 * self.subsymbol_bytes
    }

    pub fn is_cut_as(&self, other: &Self) -> bool {
        (self.alpha, self.subsymbol_bytes) == (other.alpha, other.subsymbol_bytes)
    }

    /// The shape that holds the same bytes in `alpha` subsymbols.
    pub fn recut(self, alpha: usize) -> Self {
        Self { alpha, subsymbol_bytes: self.size_bytes().div_ceil(alpha as u64), ..self }
    }

    pub fn check_shape(alpha: usize, subsymbol_bytes: u64) -> Result<()> {
        if alpha == 0 || subsymbol_bytes == 0 {
            return Err(Error::invalid("a shard cannot be empty"));
        }
        limits::at_most("α", alpha, MAX_ALPHA)?;
        limits::at_most(
            "a shard's size in bytes",
            subsymbol_bytes.saturating_mul(alpha as u64),
            limits::MAX_SHARD_BYTES,
        )
    }

    pub fn parse(shard: &v1::Shard) -> Result<Self> {
        let (alpha, subsymbol_bytes) = (shard.alpha as usize, shard.subsymbol_bytes);
        Self::check_shape(alpha, subsymbol_bytes)?;
        Ok(Self {
            id: ShardId::parse(&shard.id)?,
            node: NodeId::parse(&shard.node)?,
            alpha,
            subsymbol_bytes,
            digest: Some(shard.digest),
        })
    }

    /// A message cannot say that a shard has no digest yet, so the reader has to know.
    pub fn unwritten(self) -> Self {
        Self { digest: None, ..self }
    }

    pub fn parse_all(shards: &[v1::Shard]) -> Result<Vec<Self>> {
        shards.iter().map(Self::parse).collect()
    }

    pub fn message(&self) -> v1::Shard {
        let Self { id, node, alpha, subsymbol_bytes, digest } = *self;
        let digest = digest.unwrap_or_default();
        v1::Shard { id: id.to_vec(), node: node.to_vec(), alpha: alpha as u32, subsymbol_bytes, digest }
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Stripe {
    pub code: CodeId,
    /// Indices into the group's data shards.
    pub members: Vec<usize>,
    pub parities: Vec<Shard>,
}

/// What a content is written for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Owner {
    Object,
    /// Until its upload is assembled.
    Part(PartId),
    /// Small objects that a client was given together.
    NewPack,
    /// Small objects that were stored elsewhere before.
    GatheredPack,
}

impl Owner {
    pub fn is_pack(self) -> bool {
        matches!(self, Self::NewPack | Self::GatheredPack)
    }

    pub fn part(self) -> Option<PartId> {
        if let Self::Part(part) = self { Some(part) } else { None }
    }

    pub fn parse(part: &[u8], pack: v1::PackKind) -> Result<Self> {
        Ok(match pack {
            v1::PackKind::NoPack => PartId::from_key(part)?.map_or(Self::Object, Self::Part),
            v1::PackKind::NewPack => Self::NewPack,
            v1::PackKind::GatheredPack => Self::GatheredPack,
        })
    }

    /// The fields `part` and `pack` of a record.
    pub fn fields(self) -> (Vec<u8>, i32) {
        let pack = match self {
            Self::Object | Self::Part(_) => v1::PackKind::NoPack,
            Self::NewPack => v1::PackKind::NewPack,
            Self::GatheredPack => v1::PackKind::GatheredPack,
        };
        (self.part().map(PartId::to_key).unwrap_or_default(), pack.into())
    }
}

/// Consecutive data shards of a content, and the stripes that protect them. One catalog record.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Group {
    /// These two say what it was written for, and are for messages and for mending a damaged catalog. They do not decide
    /// whether it is needed. A pack has no key.
    pub key: String,
    pub owner: Owner,
    pub offset: u64,
    pub scheme: Scheme,
    pub data: Vec<Shard>,
    /// How many of each data shard's bytes belong to the object.
    pub used_bytes: Vec<u64>,
    pub stripes: Vec<Stripe>,
}

impl Group {
    /// What a message calls it.
    pub fn name(&self, content: ContentId) -> String {
        if self.owner.is_pack() { format!("pack {content}") } else { self.key.clone() }
    }

    pub fn length(&self) -> u64 {
        self.used_bytes.iter().sum()
    }

    pub fn end(&self) -> u64 {
        self.offset + self.length()
    }

    /// Whether it may hold small objects, which compaction could have moved to other shards.
    pub fn may_be_repacked(&self) -> bool {
        self.owner.is_pack() || self.end() <= limits::MAX_SMALL_BYTES
    }

    /// Whether all its shards have been written and proved.
    pub fn is_sealed(&self) -> bool {
        self.shards().all(|shard| shard.digest.is_some())
    }

    /// The group's code, or that of a stripe that is short: the last one, or any in a narrowed group.
    pub fn scheme_of(&self, stripe: &Stripe) -> Scheme {
        self.scheme.resized(stripe.members.len()).unwrap_or(self.scheme)
    }

    /// Whether it was written in narrower stripes than its code has, because too few nodes were up.
    pub fn is_narrowed(&self) -> bool {
        self.stripes.len() > self.data.len().div_ceil(self.scheme.k())
    }

    /// Whether its stripes are those of this code.
    pub fn is_at(&self, code: Scheme) -> bool {
        self.scheme == code && !self.is_narrowed()
    }

    pub fn longest_shard_bytes(&self) -> u64 {
        self.data.iter().map(Shard::size_bytes).max().unwrap_or(0)
    }

    /// A stripe's data shards, then its parities.
    pub fn shards_of(&self, stripe: &Stripe) -> Vec<Shard> {
        stripe.members.iter().map(|&member| self.data[member]).chain(stripe.parities.iter().copied()).collect()
    }

    pub fn shards(&self) -> impl Iterator<Item = &Shard> {
        self.data.iter().chain(self.stripes.iter().flat_map(|stripe| &stripe.parities))
    }

    pub fn shards_mut(&mut self) -> impl Iterator<Item = &mut Shard> {
        self.data.iter_mut().chain(self.stripes.iter_mut().flat_map(|stripe| &mut stripe.parities))
    }

    pub fn stored_bytes(&self) -> u64 {
        self.shards().map(Shard::size_bytes).sum()
    }

    pub fn parse(group: &v1::Group) -> Result<Self> {
        let stripe = |stripe: &v1::Stripe| {
            Scheme::new(stripe.members.len(), stripe.parities.len()).map_err(code_error)?;
            let members = stripe.members.iter().map(|&member| member as usize).collect();
            Ok(Stripe { code: CodeId::parse(&stripe.code)?, members, parities: Shard::parse_all(&stripe.parities)? })
        };
        let mut parsed = Self {
            key: group.key.clone(),
            owner: Owner::parse(&group.part, group.pack())?,
            offset: group.offset,
            scheme: parse_scheme(&group.code)?,
            data: Shard::parse_all(&group.data)?,
            used_bytes: group.used_bytes.clone(),
            stripes: group.stripes.iter().map(stripe).collect::<Result<_>>()?,
        };
        if !group.sealed {
            parsed.shards_mut().for_each(|shard| shard.digest = None);
        }
        let mut members: Vec<usize> = parsed.stripes.iter().flat_map(|stripe| stripe.members.clone()).collect();
        members.sort_unstable();
        let is_sound = members.into_iter().eq(0..parsed.data.len())
            && parsed.used_bytes.len() == parsed.data.len()
            && parsed.used_bytes.iter().zip(&parsed.data).all(|(&used, shard)| used <= shard.size_bytes())
            && parsed.offset.checked_add(parsed.length()).is_some_and(|end| end > parsed.offset);
        is_sound.then_some(parsed).ok_or_else(|| Error::damaged("a group's stripes do not match its data shards"))
    }

    pub fn message(&self) -> v1::Group {
        let stripe = |stripe: &Stripe| v1::Stripe {
            code: stripe.code.to_vec(),
            members: stripe.members.iter().map(|&member| member as u32).collect(),
            parities: stripe.parities.iter().map(Shard::message).collect(),
        };
        let (part, pack) = self.owner.fields();
        v1::Group {
            key: self.key.clone(),
            part,
            pack,
            offset: self.offset,
            code: self.scheme.to_string(),
            sealed: self.is_sealed(),
            data: self.data.iter().map(Shard::message).collect(),
            used_bytes: self.used_bytes.clone(),
            stripes: self.stripes.iter().map(stripe).collect(),
        }
    }
}
