//! XML on its way to s3s and back, so that any text of a key survives both ways.

use bytes::Bytes;
use quick_xml::{
    Reader, Writer,
    events::{BytesText, Event},
};
use s3s::{S3Result, s3_error};
use tokio::sync::{Semaphore, SemaphorePermit};

use crate::payload::Payload;

/// A thousand of the longest keys, or ten thousand parts with their checksums.
pub const MAX_BYTES: usize = 4 << 20;
/// Each body may take this much. What larger ones take beyond it comes out of one budget.
const OWN_BYTES: usize = 64 << 10;
static BUDGET: Semaphore = Semaphore::const_new(64 << 20);

/// A body, and its share of the budget. That is taken as the bytes arrive, and nobody waits for it.
pub async fn read(payload: &mut Payload) -> S3Result<(Vec<u8>, Vec<SemaphorePermit<'static>>)> {
    let (mut body, mut shares) = (Vec::new(), Vec::new());
    while let Some(piece) = payload.next().await? {
        body.extend_from_slice(&piece);
        if body.len() > MAX_BYTES {
            return Err(s3_error!(MaxMessageLengthExceeded, "an XML body may have 4 MiB"));
        }
        while body.len() > (shares.len() + 1) * OWN_BYTES {
            let share = BUDGET.try_acquire_many(OWN_BYTES as u32);
            shares.push(share.map_err(|_| s3_error!(SlowDown, "too many large XML bodies are on their way"))?);
        }
    }
    Ok((body, shares))
}

/// The same document in plain text. s3s would drop a CDATA section from a key, and refuse `&#1;` or `&#x1F600;`.
pub fn simplify(body: &[u8]) -> S3Result<Bytes> {
    let (mut reader, mut writer) = (Reader::from_reader(body), Writer::new(Vec::new()));
    let mut copy = || loop {
        let event = match reader.read_event().ok()? {
            Event::Eof => return Some(()),
            Event::CData(section) => Event::Text(BytesText::new(str::from_utf8(&section).ok()?).into_owned()),
            Event::GeneralRef(reference) if reference.is_char_ref() => {
                let digits = str::from_utf8(&reference[1..]).ok()?;
                let number = digits.strip_prefix('x').map_or(digits.parse(), |hex| u32::from_str_radix(hex, 16));
                Event::Text(BytesText::new(&char::from_u32(number.ok()?)?.to_string()).into_owned())
            }
            event => event,
        };
        writer.write_event(event).ok()?;
    };
    copy().ok_or_else(|| s3_error!(MalformedXML))?;
    Ok(writer.into_inner().into())
}

/// Writes control characters as references, as S3 does. A parser would turn a bare carriage return into a newline.
pub fn escape_controls(document: &str) -> String {
    let mut escaped = String::with_capacity(document.len());
    for character in document.chars() {
        match character.is_control() || character == '\u{2028}' {
            true => escaped += &format!("&#x{:X};", u32::from(character)),
            false => escaped.push(character),
        }
    }
    escaped
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_way_to_write_a_character_becomes_the_character() {
        let simple = simplify(b"<Key>a/<![CDATA[<b>]]>&#1;&#x1F600;&#38;&amp;</Key>").unwrap();
        assert_eq!(simple, "<Key>a/&lt;b&gt;\u{1}\u{1F600}&amp;&amp;</Key>");
        assert!(simplify(b"<Key>&#xD800;</Key>").is_err() && simplify(b"<a></b>").is_err());
        assert_eq!(escape_controls("<a>é\r\n\u{1}</a>"), "<a>é&#xD;&#xA;&#x1;</a>");
    }
}
