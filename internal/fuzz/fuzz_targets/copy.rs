//! A copy of the catalog reads the same in pieces as whole.
#![no_main]

use restripe_model::copies::frames::Decoder;

/// The revision of each frame, and whether the file is sound.
fn decode(bytes: &[u8], piece_bytes: usize) -> (Vec<u64>, bool) {
    let (mut decoder, mut revisions) = (Decoder::default(), Vec::new());
    for piece in bytes.chunks(piece_bytes) {
        decoder.feed(piece);
        while let Some(frame) = decoder.next_frame().transpose() {
            let Ok(frame) = frame else { return (revisions, false) };
            revisions.push(frame.revision);
        }
    }
    (revisions, true)
}

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| assert_eq!(decode(bytes, usize::MAX), decode(bytes, 7)));
