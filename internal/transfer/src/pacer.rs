use std::time::Duration;

use parking_lot::Mutex;
use tokio::time::{Instant, sleep_until};

/// Holds several transfers together to a number of bytes a second.
pub struct Pacer {
    bytes_per_second: u64,
    next: Mutex<Instant>,
}

impl Pacer {
    /// A transfer that fell behind may catch up by this much.
    const BURST: Duration = Duration::from_millis(100);

    /// A rate of 0 is no limit.
    pub fn new(bytes_per_second: u64) -> Self {
        Self { bytes_per_second, next: Mutex::new(Instant::now()) }
    }

    pub fn rate(&self) -> Option<u64> {
        Some(self.bytes_per_second).filter(|&rate| rate > 0)
    }

    /// Waits until these bytes have been paid for.
    pub async fn take(&self, bytes: u64) {
        let Some(rate) = self.rate() else { return };
        let due = {
            let (mut next, now) = (self.next.lock(), Instant::now());
            *next = (*next).max(now.checked_sub(Self::BURST).unwrap_or(now))
                + Duration::from_secs_f64(bytes as f64 / rate as f64);
            *next
        };
        sleep_until(due).await;
    }
}
