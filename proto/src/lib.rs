//! The messages and services of restripe, generated from the `.proto` files, and the checksums that they carry.
//!
//! Internal: the `.proto` files are a stable interface, and this crate's Rust items are not.

pub mod checksum;

/// Generated from `proto/restripe/v1`.
#[allow(clippy::large_enum_variant)]
pub mod v1 {
    tonic::include_proto!("restripe.v1");

    pub const DESCRIPTORS: &[u8] = tonic::include_file_descriptor_set!("descriptors");

    impl Object {
        /// Whether all of it has this code.
        pub fn is_at(&self, code: &str) -> bool {
            self.code == code && self.converting_to.is_empty()
        }
    }

    impl Rule {
        pub fn bucket(&self) -> &str {
            self.prefix.split_once('/').map_or("", |(bucket, _)| bucket)
        }
    }

    impl JobSpec {
        pub fn kind(&self) -> &'static str {
            match self.work {
                Some(job_spec::Work::Convert(_)) => "convert",
                Some(job_spec::Work::Repair(_)) => "repair",
                Some(job_spec::Work::Scrub(_)) => "scrub",
                Some(job_spec::Work::Gc(_)) => "gc",
                Some(job_spec::Work::Drain(_)) => "drain",
                None => "unknown",
            }
        }
    }
}
