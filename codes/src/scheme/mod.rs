//! The shape of a code, `k+r`.

mod parse;

use std::fmt;

/// The shape of a code: k data shards and r parity shards.
///
/// ```
/// use restripe_codes::Scheme;
///
/// assert_eq!("RS-6-3".parse(), Scheme::new(6, 3));
/// assert!("9,6".parse::<Scheme>().is_err());
/// ```
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Scheme {
    k: u8,
    r: u8,
}

impl Scheme {
    /// Data shards in a stripe.
    pub fn k(self) -> usize {
        self.k.into()
    }

    /// Parity shards in a stripe.
    pub fn r(self) -> usize {
        self.r.into()
    }

    /// All shards in a stripe.
    pub fn n(self) -> usize {
        self.k() + self.r()
    }
}

impl fmt::Display for Scheme {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&format!("{}+{}", self.k, self.r))
    }
}
