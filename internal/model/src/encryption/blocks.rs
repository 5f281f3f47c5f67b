//! A run of bytes, encrypted in blocks so that any range can be read and checked alone.
//!
//! Each block is followed by its tag. Its nonce is its number, and whether it is the last. So a block that has been
//! changed or moved fails its check, and so does the last one of a run that has been cut short.

use aws_lc_rs::aead::{Aad, LessSafeKey, NONCE_LEN, Nonce};
use restripe_common::{Error, Result};

use super::keys::{Key, Salt};

pub const BLOCK_BYTES: u64 = 64 << 10;
const TAG_BYTES: u64 = 16;
pub const STORED_BLOCK_BYTES: u64 = BLOCK_BYTES + TAG_BYTES;

pub fn stored_length(plain_bytes: u64) -> u64 {
    plain_bytes + TAG_BYTES * plain_bytes.div_ceil(BLOCK_BYTES)
}

pub fn plain_length(stored_bytes: u64) -> u64 {
    stored_bytes.saturating_sub(TAG_BYTES * stored_bytes.div_ceil(STORED_BLOCK_BYTES))
}

fn nonce(number: u64, is_last: bool) -> Nonce {
    let mut nonce = [0; NONCE_LEN];
    nonce[..8].copy_from_slice(&number.to_be_bytes());
    nonce[NONCE_LEN - 1] = is_last.into();
    Nonce::assume_unique_for_key(nonce)
}

/// The key of one run.
pub struct Cipher(LessSafeKey);

impl Cipher {
    pub fn new(key: &Key, salt: &Salt) -> Self {
        Self(key.derive(salt, "restripe blocks"))
    }

    /// Encrypts the block that `buffer` has from `start` on, and adds its tag. No number may be used twice.
    pub fn encrypt(&self, number: u64, is_last: bool, buffer: &mut Vec<u8>, start: usize) {
        let tag = self.0.seal_in_place_separate_tag(nonce(number, is_last), Aad::empty(), &mut buffer[start..]);
        buffer.extend_from_slice(tag.expect("a block is short").as_ref());
    }

    /// Adds the plain bytes of a stored block to `plain`, which is of no use after an error.
    pub fn decrypt(&self, number: u64, is_last: bool, block: &[u8], plain: &mut Vec<u8>) -> Result<()> {
        let ((text, tag), start) = (block.split_at(block.len().saturating_sub(TAG_BYTES as usize)), plain.len());
        plain.resize(start + text.len(), 0);
        let opened = self.0.open_separate_gather(nonce(number, is_last), Aad::empty(), text, tag, &mut plain[start..]);
        // A shorter tag would be easier to forge.
        let opened = opened.ok().filter(|()| tag.len() == TAG_BYTES as usize);
        opened.ok_or_else(|| Error::damaged("an encrypted block has been changed, moved or cut"))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn lengths_go_there_and_back() {
        for length in [0, 1, BLOCK_BYTES - 1, BLOCK_BYTES, BLOCK_BYTES + 1, 5 << 30] {
            assert_eq!(plain_length(stored_length(length)), length);
        }
    }

    #[test]
    fn a_block_opens_only_as_it_was_and_where_it_was() {
        let key = Key::from_bytes(&[7; 32]).unwrap();
        let (cipher, mut block) = (Cipher::new(&key, &[1; 16]), b"some text".to_vec());
        cipher.encrypt(3, false, &mut block, 0);
        // From Python's cryptography package, by docs/formats.md.
        assert_eq!(hex::encode(&block), "dbf250c366db53f63ebcf26658fa2839f3b56115268447b4a7");
        let opens = |cipher: &Cipher, number: u64, is_last: bool, block: &[u8]| {
            let mut buffer = Vec::new();
            cipher.decrypt(number, is_last, block, &mut buffer).is_ok_and(|()| buffer == b"some text")
        };
        assert!(opens(&cipher, 3, false, &block));
        assert!(!opens(&cipher, 2, false, &block) && !opens(&cipher, 3, true, &block));
        assert!(!opens(&Cipher::new(&key, &[2; 16]), 3, false, &block));
        for at in 0..block.len() {
            let mut changed = block.clone();
            changed[at] ^= 1;
            assert!(!opens(&cipher, 3, false, &changed) && !opens(&cipher, 3, false, &block[..at]));
        }
    }
}
