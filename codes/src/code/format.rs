//! A code as bytes. Rows repeat the same few weight vectors, so each is stored once.
//!
//! ```text
//! version, k, r, α, family, parities on paper, rungs, ladder   one byte each
//! in version 2: data shards for each local parity, or 0        one byte
//!               k' and r' of the split that it is for, or 0    one byte each
//! count (u32), then that many vectors of k weights
//! for each row: its number of terms, then (layer: u8, vector: u32) for each
//! ```
//!
//! r is that of the MDS code, whose rows come first. Those of any local parities follow. Version 2 is written only for
//! what version 1 cannot say: local parities, and piggybacks that ride on earlier layers. Version 3 is laid out as
//! version 1 is, and is written only for rotated codes.

use std::{collections::BTreeMap, sync::Arc};

use super::{Code, Family, Row, rotated};
use crate::{Error, MAX_ALPHA, MAX_SHARDS, Scheme, ladder, split::Split};

const FAMILIES: [Family; 3] = [Family::Power, Family::Cauchy, Family::Rotated];
const DAMAGED: Error = Error::Malformed("a stored code is damaged");

impl Code {
    /// The stored form. Equal codes give equal bytes.
    pub fn to_bytes(&self) -> Vec<u8> {
        let family = FAMILIES.iter().take_while(|&&family| family != self.family).count();
        let (r, parities) = (self.scheme.tolerance(), self.rows.len() / self.alpha);
        let version = match self.family {
            Family::Rotated => 3,
            _ if self.scheme.locals() > 0 || self.runs_backward() => 2,
            _ => 1,
        };
        let mut header = vec![version, self.k(), r, self.alpha, family, parities, self.ladder.len()];
        header.extend(&self.ladder);
        if version == 2 {
            header.push(self.scheme.run());
            header.extend(self.split.map_or([0, 0], |split| [self.k() / split.stripes, split.new_r]));
        }
        let bytes = Vec::from_iter(header.into_iter().map(|value| value as u8));

        let mut numbers: BTreeMap<&[u8], u32> = BTreeMap::new();
        let (mut vectors, mut rows) = (Vec::<u8>::new(), Vec::new());
        for row in self.rows.iter().chain(self.local_rows.iter()) {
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
        let version @ 1..=3 = byte(input)? else {
            return Err(Error::Malformed("a stored code has a format newer than version 3. Upgrade restripe"));
        };
        let mut scheme = Scheme::new(byte(input)?, byte(input)?)?;
        let (alpha, family, parities, rungs) = (byte(input)?, byte(input)?, byte(input)?, byte(input)?);
        let family = *FAMILIES.get(family).filter(|&&own| (own == Family::Rotated) == (version == 3)).ok_or(DAMAGED)?;
        let ladder: Vec<usize> = take(input, rungs)?.iter().map(|&rung| rung.into()).collect();
        let is_sound = (1..=MAX_ALPHA).contains(&alpha)
            && (scheme.r()..MAX_SHARDS).contains(&parities)
            && ladder.first().is_some_and(|&lowest| lowest > 0)
            && ladder.is_sorted_by(|low, high| low < high)
            && ladder[rungs - 1] <= parities
            && match (version, ladder[rungs - 1]) {
                (3, period) => {
                    rotated::check(scheme, period).is_ok() && ladder::alpha(&ladder) * period as u64 == alpha as u64
                }
                _ => rungs == 1 || ladder::alpha(&ladder) == alpha as u64,
            };
        if !is_sound {
            return Err(DAMAGED);
        }

        let mut split = None;
        if version == 2 {
            scheme = Scheme::with_runs(scheme.k(), byte(input)?, scheme.r())?;
            if let Ok(to) = Scheme::new(byte(input)?, byte(input)?) {
                let own = Split::new(Scheme::new(scheme.k(), ladder[0])?, to).filter(|split| split.alpha() == alpha);
                split = Some(own.ok_or(DAMAGED)?);
            }
        }

        let count = number(input)?;
        let vectors: Vec<&[u8]> = take(input, count.saturating_mul(scheme.k()))?.chunks(scheme.k()).collect();
        let mut rows = Vec::new();
        for index in 0..(parities + scheme.locals()) * alpha {
            let mut row = Row::new();
            for _ in 0..byte(input)? {
                row.insert(byte(input)?, vectors.get(number(input)?).ok_or(DAMAGED)?.to_vec());
            }
            // A row draws on its own layer, and in version 1 on no later one.
            let (own, last) = (index % alpha, row.keys().next_back());
            if !row.contains_key(&own) || last > Some(&if version == 1 { own } else { alpha - 1 }) {
                return Err(DAMAGED);
            }
            rows.push(row);
        }
        let (local_rows, rows) = (Arc::new(rows.split_off(parities * alpha)), Arc::new(rows));
        input.is_empty().then_some(Self { scheme, alpha, family, ladder, rows, local_rows, split }).ok_or(DAMAGED)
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
