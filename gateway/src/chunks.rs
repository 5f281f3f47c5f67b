//! s3s holds each `aws-chunked` chunk whole, and some clients send a body as one chunk. So this cuts them up.

use std::io;

use bytes::Bytes;
use futures::{Stream, stream};
use tokio::io::{AsyncBufRead, AsyncBufReadExt, AsyncReadExt};

const PIECE_BYTES: u64 = 256 << 10;
/// A signed chunk cannot be cut, or trusted before its end. Clients send from 64 KiB to 1 MiB.
const MAX_SIGNED_BYTES: u64 = 8 << 20;
const MAX_LINE_BYTES: u64 = 1024;

#[derive(Clone, Copy)]
enum Place {
    BetweenChunks,
    /// So many bytes go through as they are.
    Passing(u64),
    /// So many bytes of an unsigned chunk are left.
    Cutting(u64),
}

async fn next_piece(input: &mut (impl AsyncBufRead + Unpin), place: &mut Place) -> io::Result<Vec<u8>> {
    let mut piece = Vec::new();
    if let Place::BetweenChunks = place {
        input.take(MAX_LINE_BYTES).read_until(b'\n', &mut piece).await?;
        let line = String::from_utf8_lossy(&piece);
        let (size, is_signed) = line.split_once(';').map_or((line.trim_end(), false), |(size, _)| (size, true));
        *place = match u64::from_str_radix(size, 16) {
            // The end and the trailers, or something for s3s to refuse.
            Ok(0) | Err(_) => Place::Passing(u64::MAX),
            Ok(size) if !is_signed => Place::Cutting(size),
            Ok(size) if size <= MAX_SIGNED_BYTES => Place::Passing(size + 2),
            Ok(_) => return Err(io::Error::other("a signed chunk is too large")),
        };
        if let Place::Passing(_) = place {
            return Ok(piece);
        }
    }
    let (Place::Passing(left) | Place::Cutting(left)) = *place else { return Ok(piece) };
    let length = left.min(PIECE_BYTES);
    piece = if let Place::Cutting(_) = place { format!("{length:x}\r\n").into_bytes() } else { Vec::new() };
    piece.reserve(length as usize + 2);
    // A chunk's last piece ends with the chunk's own line break.
    let wanted = if matches!(place, Place::Cutting(_)) && length == left { length + 2 } else { length };
    let is_short = (input.take(wanted).read_to_end(&mut piece).await? as u64) < wanted;
    *place = match *place {
        Place::Cutting(_) if is_short => return Err(io::ErrorKind::UnexpectedEof.into()),
        _ if length == left => Place::BetweenChunks,
        Place::Cutting(_) => {
            piece.extend(b"\r\n");
            Place::Cutting(left - length)
        }
        _ => Place::Passing(left - length),
    };
    Ok(piece)
}

pub fn pieces(input: impl AsyncBufRead + Unpin) -> impl Stream<Item = io::Result<Bytes>> {
    stream::try_unfold((input, Place::BetweenChunks), |(mut input, mut place)| async move {
        let piece = next_piece(&mut input, &mut place).await?;
        Ok((!piece.is_empty()).then(|| (piece.into(), (input, place))))
    })
}

#[cfg(test)]
mod tests {
    use futures::TryStreamExt;

    use super::*;

    async fn cut(text: &str) -> io::Result<String> {
        Ok(String::from_utf8(pieces(text.as_bytes()).try_collect::<Vec<_>>().await?.concat()).unwrap())
    }

    #[tokio::test]
    async fn large_unsigned_chunks_are_cut_and_signed_ones_are_kept_or_refused() {
        let (piece, end) = ("x".repeat(0x40000), "0\r\nname:value\r\n\r\n");
        let small = format!("40000\r\n{piece}\r\n2\r\nyz\r\n1\r\n!\r\n{end}");
        assert!(cut(&format!("40002\r\n{piece}yz\r\n1\r\n!\r\n{end}")).await.unwrap() == small);
        let signed = format!("40002;chunk-signature=a\r\n{piece}yz\r\n0;chunk-signature=b\r\n\r\n");
        assert!(cut(&signed).await.unwrap() == signed);
        assert!(cut("800001;chunk-signature=a\r\n").await.is_err() && cut("5\r\nabc").await.is_err());
    }
}
