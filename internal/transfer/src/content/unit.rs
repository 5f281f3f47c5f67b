//! Cuts a read into units: the same range of consecutive subsymbols of one stripe.

use std::ops::Range;

use restripe_codes::{Selection, Slot};
use restripe_model::{Group, Stripe};
use restripe_proto::{checksum::BLOCK_BYTES, v1};

use crate::Read;

pub struct Unit<'a> {
    pub stripe: &'a Stripe,
    /// In the object's order.
    pub wanted: Vec<Selection>,
    /// Within each subsymbol.
    pub range: Range<u64>,
}

impl<'a> Unit<'a> {
    /// The unit at the start of `bytes`, which lies in `group`. It holds at most `budget(stripe)` bytes.
    pub fn first(group: &'a Group, bytes: Range<u64>, budget: impl Fn(&Stripe) -> u64) -> Self {
        let (mut index, mut within) = (0, bytes.start - group.offset);
        while within >= group.used_bytes[index] {
            within -= group.used_bytes[index];
            index += 1;
        }
        let stripe = group
            .stripes
            .iter()
            .find(|stripe| stripe.members.contains(&index))
            .expect("groups are checked when parsed");
        let (length, mut room) = (group.data[index].subsymbol_bytes, budget(stripe).min(bytes.end - bytes.start));
        let start = within % length;
        let range = start..length.min(start + room).min(start + group.used_bytes[index] - within);

        let mut wanted: Vec<Selection> = Vec::new();
        while let Some(place) = stripe.members.iter().position(|&member| member == index) {
            let slot = Slot { stripe: 0, shard: place };
            let continues = range == (0..length)
                && room >= length
                && group.data[index].subsymbol_bytes == length
                && within + length <= group.used_bytes[index];
            let subsymbol = (within / length) as usize;
            match wanted.last_mut() {
                Some(_) if !continues => break,
                Some(last) if last.slot == slot => last.subsymbols.push(subsymbol),
                _ => wanted.push(Selection { slot, subsymbols: vec![subsymbol] }),
            }
            room -= range.end - range.start;
            within += range.end - range.start;
            if within == group.used_bytes[index] {
                (index, within) = (index + 1, 0);
            }
        }
        Self { stripe, wanted, range }
    }

    /// The whole blocks around its range, in subsymbols of this length.
    pub fn blocks(&self, subsymbol_bytes: u64) -> Range<u64> {
        let block = BLOCK_BYTES as u64;
        self.range.start / block * block..self.range.end.next_multiple_of(block).min(subsymbol_bytes)
    }

    /// What reading it moves while all is well. `group` is the one that it lies in.
    pub fn transfers(&self, group: &Group) -> Vec<v1::Transfer> {
        let transfer = |Selection { slot, subsymbols }: &Selection| {
            let shard = group.data[self.stripe.members[slot.shard]];
            let Range { start, end } = self.blocks(shard.subsymbol_bytes);
            let read = Read { shard, subsymbols: subsymbols.clone() };
            read.transfer(v1::transfer::Direction::Read, subsymbols.len() as u64 * (end - start))
        };
        self.wanted.iter().map(transfer).collect()
    }

    pub fn subsymbol_count(&self) -> usize {
        self.wanted.iter().map(|selection| selection.subsymbols.len()).sum()
    }

    pub fn size_bytes(&self) -> u64 {
        self.subsymbol_count() as u64 * (self.range.end - self.range.start)
    }
}
