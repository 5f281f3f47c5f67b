//! Makes a code's shape from numbers, or from any of the ways in which people write it.

use std::str::FromStr;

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
        Ok(Self { k: k as u8, r: r as u8 })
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
