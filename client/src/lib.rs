//! Stores, reads and converts objects in a restripe cluster. Bytes flow between this client and the nodes.
//!
//! ```
//! use restripe_client::{Client, ConvertOptions, PutOptions};
//!
//! # include!(concat!(env!("CARGO_MANIFEST_DIR"), "/examples/support/cluster.rs"));
//! # #[tokio::main] async fn main() -> Result<(), Box<dyn std::error::Error>> {
//! # let (address, _cluster) = example_cluster(10).await?;
//! let client = Client::builder(&address).build()?;
//! let options = PutOptions::new("4+1".parse()?).plan(&["8+2".parse()?]);
//! client.put_bytes("photo", vec![7; 8192], &options).await?;
//!
//! let started = client.convert("photo", &ConvertOptions::new("8+2".parse()?)).await?;
//! let traffic = client.wait(&started.id, |_progress| {}).await?.check()?.traffic;
//! assert_eq!(traffic.read_bytes + traffic.written_bytes, 8 * 1024);
//!
//! assert_eq!(client.get_bytes("photo", 100..103).await?, [7, 7, 7]);
//! # Ok(())
//! # }
//! ```
#![warn(missing_docs)]

mod access_keys;
mod backup;
mod batcher;
mod buckets;
mod client;
mod draft;
mod encryption;
mod get;
mod hash;
mod jobs;
mod objects;
mod packs;
mod put;
mod safety;
mod status;
mod uploads;
mod versions;

pub use backup::{RecoverOptions, Recovered};
pub use client::{Builder, Client};
pub use get::Download;
pub use jobs::{Conversion, ConvertOptions, Job, JobState, NodeTraffic, Rebalance, Rewind, Route, Traffic, Upkeep};
pub use objects::{Layout, Object, PackInfo, Role, ShardInfo, StripeInfo};
pub use put::PutOptions;
pub use restripe_codes::{Method, Scheme};
pub use restripe_common::{Error, ErrorKind};
pub use safety::{Safety, Survival};
pub use status::{CodeUsage, LostVersion, NodeStatus, Status};
pub use versions::ObjectVersion;

/// What restripe's own gateway and command use. None of it is stable.
#[doc(hidden)]
pub mod internal {
    pub use restripe_proto::v1::ListRequest;

    pub use crate::{
        backup::backup_chunks, client::Session, encryption::Protection, get::Version, objects::SwapTerms, put::Staged,
    };
}

type Result<T, E = Error> = std::result::Result<T, E>;
