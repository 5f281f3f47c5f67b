//! Makes a code's shape from numbers, and refuses those that are no code.

use crate::{Error, MAX_SHARDS, Scheme};

impl Scheme {
    /// Fails if k or r is 0, or if there are more than [`MAX_SHARDS`] shards.
    pub fn new(k: usize, r: usize) -> Result<Self, Error> {
        if k == 0 || r == 0 {
            return Err(Error::Empty { k, r });
        }
        if k.saturating_add(r) > MAX_SHARDS {
            return Err(Error::TooWide { k, r });
        }
        Ok(Self { k: k as u8, r: r as u8, run: 0 })
    }

    /// The locally repairable code `k+l+g`. Fails unless l divides k. One local parity is just the code k+(g+1).
    pub fn local(k: usize, l: usize, g: usize) -> Result<Self, Error> {
        let why = match () {
            () if k == 0 || l == 0 || g == 0 => "it needs at least 1 data shard, 1 local parity and 1 global one",
            () if k.saturating_add(l).saturating_add(g) > MAX_SHARDS => "a stripe has at most 255 shards",
            () if !k.is_multiple_of(l) => "its local parities must divide the data shards evenly, as in 12+2+2",
            () => return Self::with_runs(k, k / l, g + 1),
        };
        Err(Error::NotLocal { k, l, g, why })
    }

    pub(crate) fn with_runs(k: usize, run: usize, tolerance: usize) -> Result<Self, Error> {
        match run == 0 || k <= run {
            true => Self::new(k, tolerance),
            false => Ok(Self { run: run as u8, ..Self::new(k, k.div_ceil(run) + tolerance - 1)? }),
        }
    }

    /// The shape of one of this code's stripes that has `k` data shards, as a short last one may.
    #[doc(hidden)]
    pub fn resized(self, k: usize) -> Result<Self, Error> {
        Self::with_runs(k, self.run.into(), self.tolerance())
    }
}
