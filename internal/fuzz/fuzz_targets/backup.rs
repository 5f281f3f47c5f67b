//! A backup of either format reads the same in pieces as whole.
#![no_main]

use restripe_model::copies::{BackupReader, old_backup::Record};

fn decode(bytes: &[u8], piece_bytes: usize) -> Option<Vec<Record>> {
    let mut reader = BackupReader::default();
    let records = bytes.chunks(piece_bytes).map(|piece| reader.feed(piece).ok()).collect::<Option<Vec<_>>>()?;
    reader.finish().ok().map(|_| records.concat())
}

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| assert_eq!(decode(bytes, usize::MAX), decode(bytes, 7)));
