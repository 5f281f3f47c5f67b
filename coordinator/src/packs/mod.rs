//! Moves small objects into new packs. Compaction does that, and so do a flush of the inline packs, a conversion of
//! part of a pack, and the repair of a pack that is lost.
//!
//! Say that 1,000 objects are left in ten thin packs:
//!
//! 1. **Choose** which of them will share a new pack ([`bins`]).
//! 2. **Read** them, as a client would, and check each one's checksum, or its shards' fingerprints.
//! 3. **Write** the new pack, as a client would: an intent, shards, a seal, and a check that it is whole.
//! 4. **Move** their records to it, 60 in a transaction ([`moves`]). One that has changed meanwhile stays as it is.
//! 5. **Retire** the old packs that are now empty, which makes their shards garbage.
//!
//! Each object is in exactly one whole pack at every moment, so a crash only wastes some space.

pub mod bins;
mod flush;
mod layouts;
mod moves;
mod repack;
mod rescue;
mod strays;

pub use flush::Flusher;
pub use layouts::LocalLayouts;
pub use moves::Mover;
pub use repack::{Repacked, Repacker, by_cohort, by_plan};
pub use rescue::Rescuer;
