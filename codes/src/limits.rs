//! Limits that follow from the field and from the size of a recipe.

/// The most shards in a stripe: GF(2^8) has no more points to give them.
pub const MAX_SHARDS: usize = 255;
/// The most subsymbols in a shard.
pub const MAX_ALPHA: usize = 64;
