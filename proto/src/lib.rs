//! The protocol of restripe, and how its connections are made, secured and metered.
//!
//! Internal: the `.proto` files are a stable interface, and this crate's Rust items are not.

pub mod backup;
pub mod bulk;
pub mod checksum;
mod coordinators;
mod dial;
mod error;
mod host;
mod ids;
pub mod limits;
mod meter;
pub mod metrics;
mod security;
mod serve;

pub use coordinators::{CoordinatorClient, Coordinators};
pub use dial::{Dialer, Label, Link, Purpose, header, normalise_address};
pub use error::{Error, ErrorKind, Result};
pub use host::{Host, Listener, Safeguard, Socket, SystemHost, blocking};
pub use ids::{ClusterId, CodeId, ContentId, JobId, Lineage, NodeId, RecordId, ShardId};
pub use meter::Meter;
pub use security::{Security, is_bad_certificate};
pub use serve::{Running, serve};

/// Generated from `proto/restripe/v1`.
#[allow(clippy::large_enum_variant)]
pub mod v1 {
    tonic::include_proto!("restripe.v1");

    pub(crate) const DESCRIPTORS: &[u8] = tonic::include_file_descriptor_set!("descriptors");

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
