//! Keeps a table under its limit, without counting all its records for each new one.

use std::{ops::Range, time::Duration};

use futures::TryStreamExt;
use parking_lot::Mutex;
use restripe_common::Result;
use restripe_model::limits;
use tokio::time::Instant;

use crate::catalog::{Catalog, RawKey};

/// What other coordinators have added goes unseen for this long, so several together can pass a limit by a little.
const TRUSTED_FOR: Duration = Duration::from_secs(60);

/// The last count with all that has been admitted since, and when that count was made.
#[derive(Default)]
pub struct Headcount(Mutex<Option<(usize, Instant)>>);

impl Headcount {
    /// Fails if `table` has no room for one more. A refusal always rests on a fresh count.
    pub async fn admit(&self, catalog: &Catalog, table: Range<RawKey>, what: &str, limit: usize) -> Result<()> {
        if let Some((count, counted)) = &mut *self.0.lock()
            && *count < limit
            && counted.elapsed() < TRUSTED_FOR
        {
            *count += 1;
            return Ok(());
        }
        let count = catalog.pages(table).try_fold(1, async |count, page| Ok(count + page.len())).await?;
        *self.0.lock() = Some((count, Instant::now()));
        limits::at_most(what, count, limit)
    }
}
