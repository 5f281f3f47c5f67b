//! What this coordinator's jobs have moved, for the metrics.

use restripe_common::metrics::{Counters, Metrics};
use restripe_transfer::rpc::Purpose;

#[derive(Clone, Default)]
pub struct Traffic {
    moved: Counters,
    reencoding: Counters,
    purpose: Purpose,
}

impl Traffic {
    pub fn new(metrics: &Metrics) -> Self {
        let own = Self::default();
        metrics.add_counters(
            "job_traffic_bytes",
            "Payload that jobs have moved over the network, on any route",
            &own.moved,
        );
        metrics.add_counters(
            "reencode_bytes",
            "What re-encoding would have moved for the same conversions",
            &own.reencoding,
        );
        // Prometheus sees no increase in a counter's first value.
        for purpose in [Purpose::Convert, Purpose::Repair, Purpose::Drain, Purpose::Rebalance, Purpose::Compact] {
            own.of(purpose).count_moved(0);
        }
        own.of(Purpose::Convert).count_reencoding(0);
        own
    }

    pub fn of(&self, purpose: Purpose) -> Self {
        Self { purpose, ..self.clone() }
    }

    pub fn count_moved(&self, bytes: u64) {
        self.moved.add(vec![("purpose", self.purpose.name().to_owned())], bytes);
    }

    pub fn count_reencoding(&self, bytes: u64) {
        if self.purpose == Purpose::Convert {
            self.reencoding.add(vec![("purpose", self.purpose.name().to_owned())], bytes);
        }
    }
}
