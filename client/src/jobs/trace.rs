//! Records a job's transfers as `tracing` events that add up to its report.

use std::collections::BTreeMap;

use restripe_model::ShardId;
use restripe_proto::v1::{job_update::Event, transfer::Direction};

use super::Job;

/// The bytes recorded so far.
#[derive(Default)]
pub struct Trace {
    /// Read and written, by address.
    nodes: BTreeMap<String, (u64, u64)>,
    relocated_bytes: u64,
}

impl Trace {
    pub fn record(&mut self, conversion_id: &str, Event { transfer, address, .. }: &Event) {
        let Some(transfer) = transfer else { return };
        let (shard, subsymbols, bytes) =
            (ShardId::parse(&transfer.shard).unwrap_or_default(), &transfer.subsymbols, transfer.bytes);
        let node = self.nodes.entry(address.clone()).or_default();
        match transfer.direction() {
            Direction::Read => {
                node.0 += bytes;
                tracing::debug!(conversion_id, address, %shard, ?subsymbols, read_bytes = bytes, "transfer");
            }
            Direction::Write => {
                node.1 += bytes;
                tracing::debug!(conversion_id, address, %shard, ?subsymbols, written_bytes = bytes, "transfer");
            }
            Direction::Relocate => {
                self.relocated_bytes += bytes;
                tracing::debug!(conversion_id, address, %shard, relocated_bytes = bytes, "transfer");
            }
        }
    }

    /// Transfers on another coordinator, or from before the watch began, are known only by their totals.
    pub fn finish(self, job: &Job) {
        let conversion_id = job.id.as_str();
        if job.conversion.as_ref().is_some_and(|conversion| conversion.dry_run)
            || job.rebalance.is_some_and(|own| own.dry_run)
        {
            return;
        }
        for node in &job.traffic.nodes {
            let (read, written) = self.nodes.get(&node.address).copied().unwrap_or_default();
            let (read_bytes, written_bytes) =
                (node.read_bytes.saturating_sub(read), node.written_bytes.saturating_sub(written));
            if read_bytes + written_bytes > 0 {
                tracing::debug!(conversion_id, address = node.address, read_bytes, written_bytes, "transfer");
            }
        }
        if let relocated_bytes @ 1.. = job.traffic.relocated_bytes.saturating_sub(self.relocated_bytes) {
            tracing::debug!(conversion_id, relocated_bytes, "transfer");
        }
        tracing::debug!(conversion_id, wire_bytes = job.traffic.wire_bytes, state = ?job.state, "sockets");
    }
}
