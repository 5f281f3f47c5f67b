//! A code as bytes. Rows repeat the same few weight vectors, so each is stored once.
//!
//! ```text
//! version, k, r, α, family, parities on paper, rungs, ladder   one byte each
//! count (u32), then that many vectors of k weights
//! for each row: its number of terms, then (layer: u8, vector: u32) for each
//! ```

use std::{collections::BTreeMap, sync::Arc};

use super::{Code, Family, Row};
use crate::{Error, MAX_ALPHA, MAX_SHARDS, Scheme, ladder};

const VERSION: u8 = 1;
const DAMAGED: Error = Error::Malformed("a stored code is damaged");

impl Code {
    /// The stored form. Equal codes give equal bytes.
    pub fn to_bytes(&self) -> Vec<u8> {
        let family = usize::from(self.family == Family::Cauchy);
        let header = [self.k(), self.r(), self.alpha, family, self.rows.len() / self.alpha, self.ladder.len()];
        let mut bytes = vec![VERSION];
        bytes.extend(header.iter().chain(&self.ladder).map(|&value| value as u8));

        let mut numbers: BTreeMap<&[u8], u32> = BTreeMap::new();
        let (mut vectors, mut rows) = (Vec::<u8>::new(), Vec::new());
        for row in self.rows.iter() {
            rows.push(row.len() as u8);
            for (&layer, weights) in row {
                let next = numbers.len() as u32;
                let number = numbers.entry(weights).or_insert_with(|| {
                    vectors.extend(weights);
                    next
                });
                rows.push(layer as u8);
                rows.extend(number.to_le_bytes());
            }
        }
        [&bytes[..], &(numbers.len() as u32).to_le_bytes(), &vectors, &rows].concat()
    }

    /// Reads what [`Code::to_bytes`] wrote.
    pub fn from_bytes(mut bytes: &[u8]) -> Result<Self, Error> {
        let input = &mut bytes;
        if byte(input)? != usize::from(VERSION) {
            return Err(Error::Malformed("a stored code has a format newer than version 1. Upgrade restripe"));
        }
        let scheme = Scheme::new(byte(input)?, byte(input)?)?;
        let (alpha, family, parities, rungs) = (byte(input)?, byte(input)?, byte(input)?, byte(input)?);
        let family = *[Family::Power, Family::Cauchy].get(family).ok_or(DAMAGED)?;
        let ladder: Vec<usize> = take(input, rungs)?.iter().map(|&rung| rung.into()).collect();
        let is_sound = (1..=MAX_ALPHA).contains(&alpha)
            && (scheme.r()..MAX_SHARDS).contains(&parities)
            && ladder.first().is_some_and(|&lowest| lowest > 0)
            && ladder.is_sorted_by(|low, high| low < high)
            && ladder[rungs - 1] <= parities
            && (rungs == 1 || ladder::alpha(&ladder) == alpha as u64);
        if !is_sound {
            return Err(DAMAGED);
        }

        let count = number(input)?;
        let vectors: Vec<&[u8]> = take(input, count.saturating_mul(scheme.k()))?.chunks(scheme.k()).collect();
        let mut rows = Vec::new();
        for index in 0..parities * alpha {
            let mut row = Row::new();
            for _ in 0..byte(input)? {
                row.insert(byte(input)?, vectors.get(number(input)?).ok_or(DAMAGED)?.to_vec());
            }
            // A row draws on its own layer and on earlier ones only.
            if row.keys().next_back() != Some(&(index % alpha)) {
                return Err(DAMAGED);
            }
            rows.push(row);
        }
        input.is_empty().then(|| Self { scheme, alpha, family, ladder, rows: Arc::new(rows) }).ok_or(DAMAGED)
    }
}

fn take<'a>(input: &mut &'a [u8], count: usize) -> Result<&'a [u8], Error> {
    input.split_off(..count).ok_or(DAMAGED)
}

fn byte(input: &mut &[u8]) -> Result<usize, Error> {
    Ok(take(input, 1)?[0].into())
}

fn number(input: &mut &[u8]) -> Result<usize, Error> {
    Ok(u32::from_le_bytes(take(input, 4)?.try_into().map_err(|_| DAMAGED)?) as usize)
}
