//! The shape of a code, `k+r`, and the ways that people write it.

use std::{fmt, str::FromStr};

use crate::Error;

/// The most shards in a stripe: GF(2^8) has no more points to give them.
pub const MAX_SHARDS: usize = 255;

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
    /// Fails if k or r is 0, or if there are more than [`MAX_SHARDS`] shards.
    pub fn new(k: usize, r: usize) -> Result<Self, Error> {
        if k == 0 || r == 0 {
            return Err(Error::Empty { k, r });
        }
        if k.saturating_add(r) > MAX_SHARDS {
            return Err(Error::TooWide { k, r });
        }
        Ok(Self { k: k as u8, r: r as u8 })
    }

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

    /// Reads codes separated by commas or semicolons, where a code may hold a comma itself (`k=6,m=3`).
    pub fn parse_list(text: &str) -> Result<Vec<Self>, Error> {
        let pieces: Vec<&str> = text.split([',', ';']).filter(|piece| !piece.trim().is_empty()).collect();
        let mut rest = pieces.as_slice();
        let mut schemes = Vec::new();
        while let [first, ..] = rest {
            let is_half = first.contains('=') || !first.contains(['+', '-']);
            let (code, after) = rest.split_at(if is_half { rest.len().min(2) } else { 1 });
            schemes.push(code.join(",").parse()?);
            rest = after;
        }
        Ok(schemes)
    }
}

impl fmt::Display for Scheme {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&format!("{}+{}", self.k, self.r))
    }
}

impl FromStr for Scheme {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self, Error> {
        let unreadable = || Error::Unreadable(text.chars().take(40).collect());
        let lowered = text.trim().to_ascii_lowercase();
        let unprefixed = ["rs", "ec"].iter().find_map(|prefix| lowered.strip_prefix(prefix));
        let body = unprefixed.map_or(lowered.as_str(), |rest| rest.trim_start_matches(['-', '_', ':', ' ']));
        let inside = |(open, close): (char, char)| body.strip_prefix(open)?.strip_suffix(close);
        let body = [('(', ')'), ('[', ']')].into_iter().find_map(inside).unwrap_or(body);

        let pair = |separator: char| {
            let (left, right) = body.split_once(separator)?;
            Some((number(left)?, number(right)?))
        };
        if let Some((k, r)) = pair('+').or_else(|| unprefixed.and_then(|_| pair('-'))).or_else(|| named(body)) {
            return Self::new(k, r);
        }
        let (a, b) = [',', '/', ':', '-', ' '].into_iter().find_map(pair).ok_or_else(unreadable)?;
        let (n, k) = (a.max(b), a.min(b));
        let readings = format!("it is {a}+{b} if it counts data and parity, or {k}+{} if {n} is the total", n - k);
        Err(Error::Ambiguous { text: text.chars().take(40).collect(), readings })
    }
}

fn number(text: &str) -> Option<usize> {
    let digits = text.trim();
    digits.bytes().all(|byte| byte.is_ascii_digit()).then(|| digits.parse().ok())?
}

/// `k=6,m=3`, `k=6 r=3` or `n=9,k=6`, in either order.
fn named(body: &str) -> Option<(usize, usize)> {
    let words: Vec<&str> = body.split([',', '=', ' ']).filter(|word| !word.is_empty()).collect();
    let (k, name, other) = match words[..] {
        ["k", k, name, other] | [name, other, "k", k] => (number(k)?, name, number(other)?),
        _ => return None,
    };
    match name {
        "m" | "r" => Some((k, other)),
        "n" => Some((k, other.checked_sub(k)?)),
        _ => None,
    }
}
