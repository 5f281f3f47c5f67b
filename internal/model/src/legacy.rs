//! How a client of 0.1.0 reads an object that is packed, or laid out for a split.
//!
//! Such a client expects an object to begin at the first byte of a shard, and cannot read a split's matrix. So it is
//! told of 1+2 stripes of *windows*. A window is no file: a node that is asked for one reads that part of the content,
//! and passes it on. All that the node needs to know fits the fields of a shard, which the client hands over unchanged.

use restripe_common::Result;

use crate::{ContentId, NodeId, Shard, ShardId, limits};

/// Marks an offset that is counted in whole windows, since an object can be larger than a digest can count.
const IN_WINDOWS: u32 = 1 << 31;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Window {
    pub content: ContentId,
    pub offset: u64,
    pub size_bytes: u64,
}

impl Window {
    /// A large object is cut into windows of this size.
    pub const MAX_BYTES: u64 = limits::MAX_SMALL_BYTES;

    /// The stripe's three shards, which all hold the same bytes.
    pub fn shards(self, nodes: [NodeId; 3]) -> [Shard; 3] {
        let is_aligned = self.offset.is_multiple_of(Self::MAX_BYTES);
        std::array::from_fn(|copy| Shard {
            id: ShardId::of_window(self.content, copy),
            node: nodes[copy],
            alpha: 1,
            subsymbol_bytes: self.size_bytes,
            digest: Some(if is_aligned {
                IN_WINDOWS | (self.offset / Self::MAX_BYTES) as u32
            } else {
                self.offset as u32
            }),
        })
    }

    /// None for a real shard.
    pub fn of(shard: &Shard) -> Result<Option<Self>> {
        let Some(content) = shard.id.window_onto() else { return Ok(None) };
        limits::at_most("a window's size in bytes", shard.size_bytes(), Self::MAX_BYTES)?;
        let digest = shard.digest.unwrap_or_default();
        let offset = u64::from(digest & !IN_WINDOWS) * if digest & IN_WINDOWS == 0 { 1 } else { Self::MAX_BYTES };
        Ok(Some(Self { content, offset, size_bytes: shard.size_bytes() }))
    }
}
