//! Decides when the inline packs are flushed: once they would fill a pack, or have waited long enough.

use std::{sync::Arc, time::Duration};

use restripe_model::{JobId, limits};
use restripe_transfer::rpc::Purpose;
use tokio::time::{Instant, sleep, timeout};

use super::{Background, TICK, log_failure};

const LONGEST_INLINE: Duration = Duration::from_secs(60);
const REST_AFTER_FAILURE: Duration = Duration::from_secs(30);

impl Background {
    /// A flush is no job: it may come every second, and has no progress that is worth saving.
    pub(super) async fn flush_inline_packs(self: Arc<Self>) {
        let (longest, mut since) =
            (self.config.compact_every.map_or(LONGEST_INLINE, |every| every.min(LONGEST_INLINE)), None);
        loop {
            timeout(TICK, self.inline.filled()).await.ok();
            let held_bytes = if self.is_serving() { self.inline.held_bytes().await.unwrap_or(0) } else { 0 };
            since = (held_bytes > 0).then(|| since.unwrap_or_else(Instant::now));
            if since.take_if(|since| held_bytes >= limits::FULL_PACK_BYTES || since.elapsed() >= longest).is_none() {
                continue;
            }
            let id = JobId::random(&*self.instance.platform);
            let executor = self.reworker.executor(Purpose::Compact, id, 0, Box::new(|_, _| {}));
            if log_failure("move inline objects into shards", self.flusher.flush(&executor, |_| {}).await).is_none() {
                sleep(REST_AFTER_FAILURE).await;
            }
        }
    }
}
