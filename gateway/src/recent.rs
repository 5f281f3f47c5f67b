//! Answers of the coordinator that nearly every request needs, and that may be a moment old.

use std::{num::NonZero, sync::Arc, time::Duration};

use lru::LruCache;
use parking_lot::Mutex;
use restripe_common::Result;
use tokio::time::Instant;

/// So a change to a key or a policy takes effect this soon. An older answer is never used, even if there is no newer.
const LIFETIME: Duration = Duration::from_secs(1);
const CAPACITY: NonZero<usize> = NonZero::new(4096).unwrap();

pub struct Recent<T>(Mutex<LruCache<String, (Arc<T>, Instant)>>);

impl<T> Default for Recent<T> {
    fn default() -> Self {
        Self(Mutex::new(LruCache::new(CAPACITY)))
    }
}

impl<T> Recent<T> {
    /// `fetch` runs only if there is no fresh answer. A failure is not remembered.
    pub async fn get(&self, name: &str, fetch: impl Future<Output = Result<T>>) -> Result<Arc<T>> {
        let (known, asked) = (self.0.lock().get(name).cloned(), Instant::now());
        if let Some((value, _)) = known.filter(|(_, since)| asked - *since < LIFETIME) {
            return Ok(value);
        }
        let value = Arc::new(fetch.await?);
        self.0.lock().put(name.to_owned(), (value.clone(), asked));
        Ok(value)
    }

    pub fn forget(&self, name: &str) {
        self.0.lock().pop(name);
    }
}
