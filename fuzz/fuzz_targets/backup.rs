//! A backup reads the same in pieces as whole, and what is read writes back to the same bytes.
#![no_main]

use restripe_model::backup::{Decoder, Encoder, Record};

fn decode(bytes: &[u8], piece_bytes: usize) -> Option<Vec<Record>> {
    let mut decoder = Decoder::default();
    let records = bytes.chunks(piece_bytes).map(|piece| decoder.feed(piece).ok()).collect::<Option<Vec<_>>>()?;
    decoder.finish().ok().map(|()| records.concat())
}

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let whole = decode(bytes, usize::MAX);
    assert_eq!(whole, decode(bytes, 7));
    if let Some(records) = whole {
        let mut encoder = Encoder::default();
        records.iter().for_each(|record| encoder.add(&record.key, &record.value));
        assert_eq!(encoder.finish(), bytes);
    }
});
