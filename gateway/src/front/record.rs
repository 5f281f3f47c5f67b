//! What the audit log and the metrics are told of a request.

use std::{
    net::IpAddr,
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering},
    },
};

use restripe_common::{
    audit::{ABANDONED, Entry},
    metrics::Counters,
};

use crate::gateway::Gateway;

/// It is written when it is dropped: at the end of the answer, or when the caller has left.
pub struct Record {
    gateway: Arc<Gateway>,
    requests: Counters,
    pub entry: Entry,
    pub moved_bytes: Arc<AtomicU64>,
}

impl Record {
    pub fn begin(gateway: Arc<Gateway>, requests: Counters, peer: IpAddr) -> Self {
        let request_id = format!("{:016X}", rand::random::<u64>());
        let entry =
            Entry { operation: "Unknown", address: Some(peer), status: ABANDONED, request_id, ..Entry::default() };
        Self { gateway, requests, entry, moved_bytes: Arc::default() }
    }
}

impl Drop for Record {
    fn drop(&mut self) {
        let Entry { operation, status, .. } = self.entry;
        self.requests.add(vec![("operation", operation.to_owned()), ("status", status.to_string())], 1);
        self.entry.bytes = self.moved_bytes.load(Ordering::Relaxed);
        // A presigned URL that is escaped twice, or given as a copy's source, ends up in a name.
        if status >= 400 {
            for text in [&mut self.entry.object, &mut self.entry.detail, &mut self.entry.version].into_iter().flatten()
            {
                text.truncate(
                    ["Signature=", "Signature%"].iter().filter_map(|own| text.find(own)).min().unwrap_or(text.len()),
                );
            }
        }
        self.gateway.audit_log.iter().for_each(|log| log.write(&self.entry));
    }
}
