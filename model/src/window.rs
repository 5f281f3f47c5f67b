//! How a client of the first release reads a packed object.
//!
//! Such a client expects an object to begin at the first byte of a shard. So it is told of a 1+2 stripe of *windows*.
//! A window is no file: a node that is asked for one reads that part of the pack, and passes it on. All that the node
//! needs to know fits the fields of a shard, which the client hands over unchanged.

use restripe_common::Result;

use crate::{ContentId, NodeId, Shard, ShardId, limits};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Window {
    pub pack: ContentId,
    pub offset: u64,
    pub size_bytes: u64,
}

impl Window {
    /// The stripe's three shards, which all hold the same bytes.
    pub fn shards(self, nodes: [NodeId; 3]) -> [Shard; 3] {
        std::array::from_fn(|copy| Shard {
            id: ShardId::of_window(self.pack, copy),
            node: nodes[copy],
            alpha: 1,
            subsymbol_bytes: self.size_bytes,
            digest: Some(self.offset as u32),
        })
    }

    /// None for a real shard.
    pub fn of(shard: &Shard) -> Result<Option<Self>> {
        let Some(pack) = shard.id.window_onto() else { return Ok(None) };
        limits::at_most("a packed object's size in bytes", shard.size_bytes(), limits::MAX_SMALL_BYTES)?;
        Ok(Some(Self { pack, offset: shard.digest.unwrap_or_default().into(), size_bytes: shard.size_bytes() }))
    }
}
