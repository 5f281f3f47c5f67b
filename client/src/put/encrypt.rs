//! Encrypts the bytes of a put on their way in.
//!
//! They are read once, and a write that is repeated sends the same ciphertext. A file that was read again might have
//! changed, and would then be encrypted under a nonce that has been used.

use std::{io, sync::Arc};

use bytes::Bytes;
use futures::{StreamExt, TryStreamExt, stream, stream::BoxStream};
use restripe_common::{Platform, blocking};
use restripe_model::encryption::{BLOCK_BYTES, Cipher, STORED_BLOCK_BYTES, stored_length};
use restripe_transfer::Input;
use tokio::io::{AsyncBufRead, AsyncBufReadExt, AsyncReadExt};
use tokio_util::io::StreamReader;

use super::source::Source;

/// A file is read and encrypted in steps of this size, some at once.
const STEP_BYTES: u64 = 16 * BLOCK_BYTES;
const CONCURRENT_STEPS: usize = 4;

type Pieces<'a> = BoxStream<'a, io::Result<Bytes>>;
/// Is given the plain bytes, in order.
pub type Observer<'a> = Box<dyn FnMut(&[u8]) + Send + 'a>;

/// The whole blocks from `start` on, of an object of `size_bytes`.
pub fn blocks(cipher: &Cipher, plain: &[u8], start: u64, size_bytes: u64) -> Bytes {
    let mut buffer = Vec::with_capacity(stored_length(plain.len() as u64) as usize);
    for (number, block) in (start / BLOCK_BYTES..).zip(plain.chunks(BLOCK_BYTES as usize)) {
        let at = buffer.len();
        buffer.extend_from_slice(block);
        cipher.encrypt(number, (number + 1) * BLOCK_BYTES >= size_bytes, &mut buffer, at);
    }
    buffer.into()
}

pub fn source<'a>(
    platform: &'a dyn Platform,
    source: Source<'a>,
    cipher: Cipher,
    observer: Observer<'a>,
) -> Source<'a> {
    let (pieces, size_bytes) = match source {
        Source::Sized { input, size_bytes } => {
            (of_input(platform, input, size_bytes, cipher, observer), Some(size_bytes))
        }
        Source::Stream { reader, size_bytes } => {
            (of_stream(reader.take(size_bytes.unwrap_or(u64::MAX)), cipher, observer), size_bytes)
        }
    };
    Source::Stream { reader: Box::new(StreamReader::new(pieces.fuse())), size_bytes: size_bytes.map(stored_length) }
}

fn of_input<'a>(
    platform: &'a dyn Platform,
    input: Input,
    size_bytes: u64,
    cipher: Cipher,
    mut observer: Observer<'a>,
) -> Pieces<'a> {
    let cipher = Arc::new(cipher);
    let step = move |start: u64| {
        let (input, cipher) = (input.clone(), cipher.clone());
        blocking(platform, move || {
            let plain = input.read(start, STEP_BYTES.min(size_bytes - start) as usize).map_err(io::Error::other)?;
            Ok((blocks(&cipher, &plain, start, size_bytes), plain))
        })
    };
    let steps = stream::iter((0..size_bytes).step_by(STEP_BYTES as usize)).map(step).buffered(CONCURRENT_STEPS);
    steps.inspect_ok(move |(_, plain): &(Bytes, Bytes)| observer(plain)).map_ok(|(encrypted, _)| encrypted).boxed()
}

fn of_stream<'a>(reader: impl AsyncBufRead + Send + Unpin + 'a, cipher: Cipher, observer: Observer<'a>) -> Pieces<'a> {
    let pieces = stream::try_unfold(Some((reader, Box::new(cipher), observer, 0)), |state| async move {
        let Some((mut reader, cipher, mut observer, number)) = state else { return Ok(None) };
        let mut buffer = Vec::with_capacity(STORED_BLOCK_BYTES as usize);
        let mut block = (&mut reader).take(BLOCK_BYTES);
        while block.limit() > 0 && block.read_buf(&mut buffer).await? > 0 {}
        if buffer.is_empty() {
            return Ok(None);
        }
        let is_last = block.limit() > 0 || reader.fill_buf().await?.is_empty();
        observer(&buffer);
        cipher.encrypt(number, is_last, &mut buffer, 0);
        Ok(Some((buffer.into(), (!is_last).then_some((reader, cipher, observer, number + 1)))))
    });
    pieces.boxed()
}
