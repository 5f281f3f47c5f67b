//! What the store tells the coordinator about its space and its disk.

use std::sync::Arc;

use restripe_common::{ErrorKind, Result};
use restripe_proto::v1;
use restripe_transfer::rpc::Purpose;

use super::Store;

impl Store {
    /// The store's part of the answer to a probe.
    pub async fn health(self: &Arc<Self>, must_test: bool) -> Result<v1::ProbeResponse> {
        let space = self.blocking(|store| store.identity.check_folder().and_then(|()| Ok(store.disk.space()?)));
        let (space, problem) = (space.await?, self.write_tests.problem(must_test).await);
        let ledger = self.ledger.lock();
        let within = |limit: Option<u64>| limit.map_or(u64::MAX, |limit| limit.saturating_sub(ledger.stored_bytes));
        let (on_disk, allowed) = (space.free_bytes, within(self.limit(Purpose::Put)));
        let for_upkeep = (on_disk + space.reserve_bytes).min(within(self.limit(Purpose::Compact)));
        let reserve_bytes = if problem.is_some() { 0 } else { for_upkeep.saturating_sub(on_disk.min(allowed)) };
        let (free_bytes, write_problem) = match problem {
            _ if space.is_out_of_inodes => (0, "its disk is full: it is out of inodes".to_owned()),
            Some(error) if error.kind() == ErrorKind::Full => (0, format!("its disk is full: {error}")),
            Some(error) => (on_disk.min(allowed), format!("its disk takes no writes: {error}")),
            None if on_disk == 0 => (0, "its disk is full".to_owned()),
            None if allowed == 0 => (0, "it is full, at the size that --capacity gives".to_owned()),
            None => (on_disk.min(allowed), String::new()),
        };
        self.space.set(&[("state", "stored")], ledger.stored_bytes);
        self.space.set(&[("state", "free")], free_bytes);
        let (stored_bytes, damaged_shards) = (ledger.stored_bytes, ledger.damaged.len() as u64);
        Ok(v1::ProbeResponse {
            stored_bytes,
            free_bytes,
            reserve_bytes,
            damaged_shards,
            write_problem,
            ..Default::default()
        })
    }
}
