//! Turns the stored bytes of an encrypted object into a range of its own.
//!
//! A read fetches the whole blocks that its range touches. No byte is handed out before its block has been checked.

use std::{collections::VecDeque, ops::Range, sync::Arc};

use bytes::Bytes;
use restripe_model::{
    ListedPart, Object, Which,
    encryption::{BLOCK_BYTES, Cipher, Key, STORED_BLOCK_BYTES},
};

use crate::{Client, Error, ErrorKind, Result};

/// Of the pieces that are handed out.
const PIECE_BYTES: usize = 4 * BLOCK_BYTES as usize;

pub struct Decrypter {
    key: Key,
    stored: VecDeque<Bytes>,
    /// From the one that is being read.
    parts: VecDeque<ListedPart>,
    cipher: Option<Cipher>,
    /// Of the next block, in that part.
    number: u64,
    /// As much of the next block as has come, if it has come in several pieces.
    partial: Vec<u8>,
    plain: Vec<u8>,
    /// Plain bytes that come before the range, and those in it that have yet to be handed out.
    unwanted: usize,
    wanted: u64,
}

impl Decrypter {
    /// Also returns the stored bytes that it has to be fed.
    pub fn new(key: Key, parts: &[ListedPart], range: Range<u64>) -> (Self, Range<u64>) {
        let (mut needed, mut stored, mut skipped) = (VecDeque::new(), 0..0, 0);
        let (mut plain_start, mut stored_start) = (0, 0);
        for part in parts {
            let plain_end = plain_start + part.plain_bytes();
            if range.start.max(plain_start) < range.end.min(plain_end) {
                if needed.is_empty() {
                    skipped = range.start - plain_start;
                    stored.start = stored_start + skipped / BLOCK_BYTES * STORED_BLOCK_BYTES;
                }
                let blocks = (range.end - plain_start).div_ceil(BLOCK_BYTES);
                stored.end = stored_start + part.size_bytes.min(blocks * STORED_BLOCK_BYTES);
                needed.push_back(part.clone());
            }
            (plain_start, stored_start) = (plain_end, stored_start + part.size_bytes);
        }
        let (number, unwanted, wanted) =
            (skipped / BLOCK_BYTES, (skipped % BLOCK_BYTES) as usize, range.end - range.start);
        let (fed, partial, plain) = Default::default();
        (Self { key, stored: fed, parts: needed, cipher: None, number, partial, plain, unwanted, wanted }, stored)
    }

    pub fn feed(&mut self, pieces: Vec<Bytes>) {
        self.stored.extend(pieces);
    }

    /// None once it needs to be fed. Each piece is decrypted only when it is wanted, so that it is still in the processor's cache.
    pub fn next(&mut self) -> Result<Option<Bytes>> {
        while let Some(piece) = self.stored.front_mut() {
            if piece.is_empty() {
                self.stored.pop_front();
                continue;
            }
            let part = self.parts.front().ok_or_else(|| Error::damaged("it is longer than its parts"))?;
            let left = part.size_bytes - self.number * STORED_BLOCK_BYTES;
            let block_bytes = left.min(STORED_BLOCK_BYTES) as usize;
            let mut block = piece.split_to(piece.len().min(block_bytes - self.partial.len()));
            if block.len() < block_bytes {
                self.partial.reserve_exact(block_bytes - self.partial.len());
                self.partial.extend_from_slice(&block);
                if self.partial.len() < block_bytes {
                    continue;
                }
                block = std::mem::take(&mut self.partial).into();
            }
            if self.plain.is_empty() {
                self.plain.reserve_exact(left.min(PIECE_BYTES as u64) as usize);
            }
            if let Some(plain) = self.end_block(&block, left <= STORED_BLOCK_BYTES)? {
                return Ok(Some(plain));
            }
        }
        Ok(None)
    }

    /// Returns a piece if it has enough for one.
    fn end_block(&mut self, block: &[u8], is_last: bool) -> Result<Option<Bytes>> {
        let salt = self.parts[0].salt.ok_or_else(|| Error::damaged("a part of it has no salt"))?;
        let cipher = self.cipher.get_or_insert_with(|| Cipher::new(&self.key, &salt));
        cipher.decrypt(self.number, is_last, block, &mut self.plain)?;
        self.number += 1;
        if is_last {
            self.parts.pop_front();
            (self.cipher, self.number) = (None, 0);
        }
        let length = self.wanted.min((self.plain.len() - self.unwanted) as u64);
        if !is_last && self.plain.len() < PIECE_BYTES && length < self.wanted {
            return Ok(None);
        }
        let piece = Bytes::from(std::mem::take(&mut self.plain)).slice(self.unwanted..self.unwanted + length as usize);
        (self.unwanted, self.wanted) = (0, self.wanted - length);
        Ok(Some(piece))
    }
}

impl Client {
    /// The runs that an object was encrypted in. None if it has been replaced since it was looked up.
    pub(super) async fn encrypted_parts(&self, object: &Object) -> Result<Option<Arc<[ListedPart]>>> {
        let whole = ListedPart::new(object, None);
        if whole.salt.is_some() || object.size_bytes == 0 {
            return Ok(Some([whole].into()));
        }
        let (session, cached) = (self.session(), self.shared.part_lists.lock().get(&object.content).cloned());
        let parts = match cached {
            Some(parts) => parts,
            None => session.part_list(object.content).await?.into(),
        };
        let add_up = |size_of: fn(&ListedPart) -> u64| parts.iter().map(size_of).sum::<u64>();
        if (add_up(|part| part.size_bytes), add_up(ListedPart::plain_bytes))
            == (object.size_bytes, object.plain_bytes())
        {
            self.shared.part_lists.lock().put(object.content, parts.clone());
            return Ok(Some(parts));
        }
        match session.find_version(&object.key, Which::Id(object.version.id)).await {
            Ok(now) if now.content == object.content => {
                Err(Error::damaged(format!("cannot decrypt {:?}: the list of its parts is missing", object.key)))
            }
            Err(error) if error.kind() != ErrorKind::NotFound => Err(error),
            _ => Ok(None),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::put::encrypt;

    const BLOCK: usize = BLOCK_BYTES as usize;

    fn key() -> Key {
        Key::from_bytes(&[7; 32]).unwrap()
    }

    /// Its plain bytes, its stored bytes and its parts.
    fn object(sizes: &[usize]) -> (Vec<u8>, Vec<u8>, Vec<ListedPart>) {
        let (mut plain, mut stored, mut parts) = (Vec::new(), Vec::new(), Vec::new());
        for (&size, salt) in sizes.iter().zip(1..) {
            let own = Vec::from_iter((0..size).map(|at| (at % 251) as u8 ^ salt));
            let encrypted = encrypt::blocks(&Cipher::new(&key(), &[salt; 16]), &own, 0, size as u64);
            parts.push(ListedPart { size_bytes: encrypted.len() as u64, checksum: None, salt: Some([salt; 16]) });
            plain.extend(own);
            stored.extend(encrypted);
        }
        (plain, stored, parts)
    }

    fn read(stored: &[u8], parts: &[ListedPart], range: Range<usize>) -> Result<Vec<u8>> {
        let (mut decrypter, wanted) = Decrypter::new(key(), parts, range.start as u64..range.end as u64);
        let pieces = stored[wanted.start as usize..wanted.end as usize].chunks(50_000).map(Bytes::copy_from_slice);
        let mut plain = Vec::new();
        for piece in pieces {
            decrypter.feed(vec![piece]);
            while let Some(piece) = decrypter.next()? {
                plain.extend_from_slice(&piece);
            }
        }
        Ok(plain)
    }

    #[test]
    fn any_range_reads_across_blocks_and_parts() {
        let (plain, stored, parts) = object(&[BLOCK, 0, 5 * BLOCK + 1, 1]);
        let edges = [0, 1, BLOCK - 1, BLOCK, BLOCK + 1, 2 * BLOCK, 6 * BLOCK, 6 * BLOCK + 1, 6 * BLOCK + 2];
        for (start, end) in edges.into_iter().flat_map(|start| edges.map(|end| (start, end.max(start)))) {
            assert!(read(&stored, &parts, start..end).unwrap() == plain[start..end], "{start}..{end}");
        }
    }

    #[test]
    fn blocks_that_are_swapped_or_cut_off_are_an_error() {
        let (block, (_, stored, parts)) = (STORED_BLOCK_BYTES as usize, object(&[3 * BLOCK, 3 * BLOCK]));
        for (a, b) in [(0, 1), (0, 3), (2, 5)] {
            let mut blocks = Vec::from_iter(stored.chunks(block));
            blocks.swap(a, b);
            assert!(read(&blocks.concat(), &parts, 0..6 * BLOCK).is_err());
        }
        let cut = ListedPart { size_bytes: 2 * STORED_BLOCK_BYTES, ..parts[0].clone() };
        assert!(read(&stored, &[cut], 0..2 * BLOCK).is_err());
    }
}
