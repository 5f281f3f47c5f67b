//! The shape of a code, `k+r` or `k+l+g`.

mod checked;
mod parse;

use std::{fmt, ops::Range};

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
