//! A cluster in a temporary folder, for demonstrations.

use anyhow::Result;
use rand::{RngCore, SeedableRng, rngs::SmallRng};
use restripe_client::{ConvertOptions, Job, PutOptions, internal::Session};
use restripe_codes::{Plan, Scheme};
use restripe_common::SystemPlatform;
use restripe_model::limits;
use restripe_transfer::rpc::{Dialer, Security};
use tempfile::TempDir;

use crate::local::LocalCluster;

/// Beyond this many nodes, a conversion with awkward widths may have to move data shards.
const ROOMY_NODES: usize = 64;

pub struct Throwaway {
    pub cluster: LocalCluster,
    pub client: Session,
    security: Security,
    _folder: TempDir,
}

impl Throwaway {
    /// Enough for every shard of a group to have a node of its own.
    pub fn nodes_for(plan: &Plan) -> usize {
        let codes = || plan.targets().iter().copied().chain([plan.written()]);
        let r = codes().map(Scheme::r).max().unwrap_or(0);
        let widest = codes().map(Scheme::n).max().unwrap_or(0);
        (plan.group_width() + r).min(ROOMY_NODES).max(widest)
    }

    pub async fn start(nodes: usize) -> Result<Self> {
        // Other users of this machine must not be able to read the file from the cluster.
        let security = Security::default().with_token(&format!("{:x}", rand::random::<u128>()))?;
        let folder = tempfile::Builder::new().prefix("restripe-demo-").tempdir()?;
        let listener = restripe_transfer::rpc::listen(&SystemPlatform, "127.0.0.1:0", &security).await?;
        let config = restripe_coordinator::Config { repair_after: None, ..Default::default() };
        let cluster = LocalCluster::start(folder.path(), nodes, None, listener, &security, config).await?;
        Ok(Self {
            client: Session::new(Dialer::system(security.clone()), &cluster.address())?,
            cluster,
            security,
            _folder: folder,
        })
    }

    /// A client that remembers nothing of which nodes were down.
    pub fn fresh_client(&self) -> Result<Session> {
        Ok(Session::new(Dialer::system(self.security.clone()), &self.cluster.address())?)
    }

    /// In one group, so that each node has one role and its β shows.
    pub fn put_options(plan: &Plan) -> PutOptions {
        PutOptions::new(plan.written())
            .plan(plan.targets())
            .cheap_repair(plan.is_rotated())
            .shard_size(limits::MAX_SHARD_BYTES)
    }

    /// At least `size_bytes` of random bytes that fill one group exactly.
    pub fn sample(plan: &Plan, size_bytes: usize) -> Vec<u8> {
        let mut bytes = vec![0; size_bytes.next_multiple_of(plan.group_width() * plan.alpha())];
        SmallRng::from_os_rng().fill_bytes(&mut bytes);
        bytes
    }

    /// Stores a copy of `bytes`, converts it and deletes it again.
    pub async fn measure(&self, plan: &Plan, bytes: Vec<u8>, options: &ConvertOptions) -> Result<Job> {
        let key = format!("copy-{:x}", rand::random::<u64>());
        self.client.put_bytes(&key, bytes, &Self::put_options(plan)).await?;
        let job = self.client.wait(&self.client.convert(&key, options).await?.id, |_| {}).await?.check()?;
        self.client.delete(&key).await?;
        Ok(job)
    }
}
