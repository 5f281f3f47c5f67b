//! A pack is the bytes of many small objects, stored as one content.
//!
//! It has one group, which is written, proved, converted and repaired like any other. Each object's record has an
//! extent, which says where in the pack it lies. With data shards of 8 KiB:
//!
//! ```text
//! objects       a: 4 KiB  b: 3 KiB    c: 6 KiB    d: 2 KiB
//! data shards   \------- d0 -------/  \-------- d1 -------/
//! ```
//!
//! There is a gap after b, so that c can be read from one node.

use std::ops::Range;

use bytes::Bytes;
use restripe_codes::{Plan, Scheme};
use restripe_common::{Error, Result};
use restripe_proto::{checksum::crc, v1};

use crate::{ContentId, limits, parse_scheme};

/// Gaps may make a pack's shards longer by one part in this.
const GAP_DIVISOR: u64 = 32;
/// Lengths of shard that are tried, up to that.
const GAP_STEPS: u64 = 8;

/// Where in a pack an object lies.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Extent {
    pub pack: ContentId,
    pub offset: u64,
    /// CRC-32C of the object's bytes.
    pub checksum: u32,
    /// The revision of its record before it was first moved, which tells a job whether it is older than that job.
    pub first_revision: Option<u64>,
}

impl Extent {
    /// `bytes` is the whole object.
    pub fn check(&self, bytes: &[u8]) -> Result<()> {
        let wrong = || Error::damaged(format!("its bytes in pack {} fail their checksum", self.pack));
        (crc(bytes) == self.checksum).then_some(()).ok_or_else(wrong)
    }

    pub fn parse(v1::Extent { pack, offset, checksum, first_revision }: v1::Extent) -> Result<Self> {
        limits::at_most("an offset in a pack", offset, limits::MAX_PACK_BYTES)?;
        Ok(Self { pack: ContentId::parse(&pack)?, offset, checksum, first_revision })
    }

    pub fn message(self) -> v1::Extent {
        let Self { pack, offset, checksum, first_revision } = self;
        v1::Extent { pack: pack.to_vec(), offset, checksum, first_revision }
    }
}

/// The bytes of a pack that the catalog keeps in a record, and that has no group.
#[derive(Clone, Debug)]
pub struct InlinePack {
    pub data: Bytes,
    /// That of its objects, which it has to be as safe as.
    pub code: Scheme,
}

impl InlinePack {
    pub fn parse(v1::InlinePack { data, code }: v1::InlinePack) -> Result<Self> {
        Ok(Self { data, code: parse_scheme(&code)? })
    }

    pub fn message(&self) -> v1::InlinePack {
        v1::InlinePack { data: self.data.clone(), code: self.code.to_string() }
    }
}

/// `range` of a pack's bytes.
pub fn part_of_pack(data: &Bytes, range: Range<u64>) -> Result<Bytes> {
    let part = data.get(range.start as usize..range.end as usize).map(|part| data.slice_ref(part));
    part.ok_or_else(|| Error::damaged("its pack is shorter than its record says"))
}

/// Whether an object of this size belongs in a pack. An empty one has no shards to share.
pub fn is_small(size_bytes: u64) -> bool {
    (1..=limits::MAX_SMALL_BYTES).contains(&size_bytes)
}

/// Where some objects go in a new pack.
#[derive(Debug, PartialEq, Eq)]
pub struct PackLayout {
    pub offsets: Vec<u64>,
    pub size_bytes: u64,
    pub subsymbol_bytes: u64,
}

impl PackLayout {
    /// Keeps the objects in order, after `header_bytes`, and each within one shard if small gaps allow that.
    pub fn new(header_bytes: u64, sizes: &[u64], plan: &Plan) -> Self {
        let (alpha, width) = (plan.alpha() as u64, plan.group_width() as u64);
        let shortest = (header_bytes + sizes.iter().sum::<u64>()).div_ceil(alpha * width);
        let lay_out = |subsymbol_bytes: u64, boundary: u64| {
            let (mut offsets, mut end) = (Vec::new(), header_bytes);
            for &size_bytes in sizes {
                let would_straddle = size_bytes <= boundary && end % boundary + size_bytes > boundary;
                let offset = if would_straddle { end.next_multiple_of(boundary) } else { end };
                offsets.push(offset);
                end = offset + size_bytes;
            }
            Self { offsets, size_bytes: end, subsymbol_bytes }
        };
        let lengths = (0..=GAP_STEPS).map(|step| shortest + shortest * step / (GAP_STEPS * GAP_DIVISOR));
        let with_gaps = lengths.map(|length| lay_out(length, alpha * length));
        let fitting = with_gaps.filter(|layout| layout.size_bytes <= layout.subsymbol_bytes * alpha * width);
        let straddlers = |layout: &Self| {
            let shard_of = |offset: u64| offset / (alpha * layout.subsymbol_bytes);
            layout.offsets.iter().zip(sizes).filter(|&(&at, size)| shard_of(at) != shard_of(at + size - 1)).count()
        };
        // Of equals, the first wastes least.
        [lay_out(shortest, u64::MAX)].into_iter().chain(fitting).min_by_key(straddlers).expect("there is a first")
    }

    /// The pack's bytes.
    pub fn fill<'a>(&self, header: &[u8], objects: impl Iterator<Item = &'a Bytes>) -> Bytes {
        let mut pack = Vec::with_capacity(self.size_bytes as usize);
        pack.extend_from_slice(header);
        for (&offset, bytes) in self.offsets.iter().zip(objects) {
            assert!(pack.len() as u64 <= offset, "objects overlap in a pack");
            pack.resize(offset as usize, 0);
            pack.extend_from_slice(bytes);
        }
        assert_eq!(pack.len() as u64, self.size_bytes, "a pack is not as it was laid out");
        pack.into()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn layout(header_bytes: u64, sizes: &[u64]) -> PackLayout {
        PackLayout::new(header_bytes, sizes, &Plan::pairs("1+1".parse().unwrap()))
    }

    #[test]
    fn a_gap_keeps_an_object_in_one_shard_unless_it_would_waste_too_much() {
        for (header_bytes, sizes, offsets, subsymbol_bytes) in [
            (0, &[100, 100][..], &[0, 100][..], 100),
            (0, &[500, 490, 1000], &[0, 500, 1002], 1002),
            (10, &[980, 1000], &[10, 1002], 1002),
            (0, &[100, 100, 100], &[0, 100, 200], 150),
            (0, &[1, 999], &[0, 1], 500),
        ] {
            let size_bytes = offsets[offsets.len() - 1] + sizes[sizes.len() - 1];
            assert_eq!(
                layout(header_bytes, sizes),
                PackLayout { offsets: offsets.into(), size_bytes, subsymbol_bytes }
            );
        }
    }

    #[test]
    fn a_pack_holds_each_object_at_its_offset() {
        let objects = [Bytes::from(vec![1; 980]), Bytes::from(vec![2; 1000])];
        let pack = layout(10, &[980, 1000]).fill(&[9; 10], objects.iter());
        assert_eq!(pack, [&[9; 10][..], &objects[0], &[0; 12], &objects[1]].concat());
    }
}
