//! Reads a code's shape from any of the ways in which people write it.

use std::str::FromStr;

use crate::{Error, Scheme};

impl Scheme {
    /// Reads codes separated by commas or semicolons, where a code may hold a comma itself (`k=6,m=3`).
    pub fn parse_list(text: &str) -> Result<Vec<Self>, Error> {
        let pieces: Vec<&str> = text.split([',', ';']).filter(|piece| !piece.trim().is_empty()).collect();
        let mut rest = pieces.as_slice();
        let mut schemes = Vec::new();
        while let [first, ..] = rest {
            let is_half = first.contains('=') || !first.contains(['+', '-', 'x', 'X', '×']);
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
        if let Some(copies) = lowered.strip_suffix(['x', '×']).and_then(number) {
            return Self::new(1, copies.saturating_sub(1));
        }
        let unprefixed = ["rs-legacy", "rs", "ec", "xor", "lrc"].iter().find_map(|prefix| lowered.strip_prefix(prefix));
        let body = unprefixed.map_or(lowered.as_str(), |rest| rest.trim_start_matches(['-', '_', ':', ' ']));
        let inside = |(open, close): (char, char)| body.strip_prefix(open)?.strip_suffix(close);
        let body = [('(', ')'), ('[', ']')].into_iter().find_map(inside).unwrap_or(body);
        let body = if unprefixed.is_some() { without_cell_size(body) } else { body };

        // Books order a locally repairable code's numbers differently, and HDFS has a third number of its own.
        let three = Vec::from_iter(body.split(if lowered.starts_with("lrc") { &['+', '-'][..] } else { &['+'] }));
        if let [k, l, g] = three[..] {
            let [k, l, g] = [k, l, g].map(|digits| number(digits).ok_or_else(unreadable));
            return Self::local(k?, l?, g?);
        }
        if lowered.starts_with("lrc") {
            return Err(unreadable());
        }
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

/// An HDFS policy's name ends in the size of its cells, as in `RS-6-3-1024k`. That is no part of the code.
fn without_cell_size(body: &str) -> &str {
    let is_size = |text: &str| text.strip_suffix(['k', 'm']).and_then(number).is_some();
    body.rsplit_once('-').filter(|(_, last)| is_size(last)).map_or(body, |(rest, _)| rest)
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
