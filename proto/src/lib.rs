//! The messages and services of restripe, generated from the `.proto` files, and the checksums that they carry.
//!
//! Internal: the `.proto` files are a stable interface, and this crate's Rust items are not.

pub mod checksum;

/// Generated from `proto/restripe/v1`.
#[allow(clippy::large_enum_variant)]
pub mod v1 {
    tonic::include_proto!("restripe.v1");

    pub const DESCRIPTORS: &[u8] = tonic::include_file_descriptor_set!("descriptors");
}
