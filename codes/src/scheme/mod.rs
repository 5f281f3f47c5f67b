//! The shape of a code, `k+r` or `k+l+g`.

mod parse;

use std::{fmt, ops::Range};

use crate::{Error, MAX_SHARDS};

/// The shape of a code: k data shards and r parity shards.
///
/// In a locally repairable code, `k+l+g`, the first l parities are local: each covers one run of the data shards. They
/// add up to the first parity of the code k+(g+1), and the g global parities are that code's others.
///
/// ```
/// use restripe_codes::Scheme;
///
/// assert_eq!("RS-6-3".parse(), Scheme::new(6, 3));
/// assert!("9,6".parse::<Scheme>().is_err());
///
/// let wide: Scheme = "12+2+2".parse()?;
/// assert_eq!([wide.r(), wide.locals(), wide.tolerance()], [4, 2, 3]);
/// # Ok::<(), restripe_codes::Error>(())
/// ```
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Scheme {
    k: u8,
    r: u8,
    /// Data shards for each local parity, or 0 if there are none. The last run of a short stripe may have fewer.
    run: u8,
}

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

    /// Data shards in a stripe.
    pub fn k(self) -> usize {
        self.k.into()
    }

    /// Parity shards in a stripe, local and global.
    pub fn r(self) -> usize {
        self.r.into()
    }

    /// All shards in a stripe.
    pub fn n(self) -> usize {
        self.k() + self.r()
    }

    /// Local parities in a stripe. 0 for a code `k+r`.
    pub fn locals(self) -> usize {
        if self.run == 0 { 0 } else { self.k().div_ceil(self.run.into()) }
    }

    /// How many shards may be lost, whichever they are: r, or g + 1.
    pub fn tolerance(self) -> usize {
        self.r() + 1 - self.locals().max(1)
    }

    pub(crate) fn run(self) -> usize {
        self.run.into()
    }

    /// Which parity of the code k+(g+1) a parity is, or is a piece of.
    #[doc(hidden)]
    pub fn parent_of(self, parity: usize) -> usize {
        (parity + 1).saturating_sub(self.locals().max(1))
    }

    /// The data shards that a parity draws on.
    #[doc(hidden)]
    pub fn covered_by(self, parity: usize) -> Range<usize> {
        if parity < self.locals() { parity * self.run()..self.k().min((parity + 1) * self.run()) } else { 0..self.k() }
    }

    /// The parity that is `parent`, or the piece of it that covers data shard `shard`. None if there are too few.
    #[doc(hidden)]
    pub fn parity_for(self, parent: usize, shard: usize) -> Option<usize> {
        match parent {
            0 => Some(shard.checked_div(self.run()).unwrap_or(0)),
            _ => (parent < self.tolerance()).then(|| parent + self.locals().max(1) - 1),
        }
    }
}

impl fmt::Display for Scheme {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.locals() {
            0 => f.pad(&format!("{}+{}", self.k, self.r)),
            locals => f.pad(&format!("{}+{locals}+{}", self.k, self.r() - locals)),
        }
    }
}
