//! Reads and writes that go between memory and the device, past the system's cache (`O_DIRECT`).
//!
//! The device takes only whole, aligned blocks. So a read is widened to those, and the ragged ends of a write go through
//! the cache. Where the file system will not have it, everything does. A sync is needed as much as ever.

use std::{fs::File, io, ops::Range, os::unix::fs::FileExt};

use bytes::Bytes;
use parking_lot::Mutex;
use restripe_common::read_exact_at;
use rustix::fs::{OFlags, fcntl_getfl, fcntl_setfl};

const ALIGNMENT: usize = 4096;
const MAX_SPARES: usize = 8;

/// Buffers are used again, since zeroing a new one costs as much as checking what is read into it.
static SPARES: Mutex<Vec<Vec<u8>>> = Mutex::new(Vec::new());

/// Memory that starts on a block.
struct Aligned(Vec<u8>, Range<usize>);

impl Aligned {
    /// It holds whatever it held before.
    fn new(length: usize) -> Self {
        let fits = |spare: &mut Vec<u8>| (length + ALIGNMENT..=2 * length).contains(&spare.len());
        let spare = SPARES.lock().extract_if(.., fits).next();
        let memory = spare.unwrap_or_else(|| vec![0; length + 2 * ALIGNMENT]);
        let start = memory.as_ptr().align_offset(ALIGNMENT);
        Self(memory, start..start + length)
    }

    fn bytes_mut(&mut self) -> &mut [u8] {
        &mut self.0[self.1.clone()]
    }
}

impl AsRef<[u8]> for Aligned {
    fn as_ref(&self) -> &[u8] {
        &self.0[self.1.clone()]
    }
}

impl Drop for Aligned {
    fn drop(&mut self) {
        let mut spares = SPARES.lock();
        spares.insert(0, std::mem::take(&mut self.0));
        spares.truncate(MAX_SPARES);
    }
}

/// None if the file system refuses direct I/O, or this alignment. Nothing else may use the file meanwhile.
fn directly<T>(file: &File, work: impl FnOnce() -> io::Result<T>) -> io::Result<Option<T>> {
    let flags = fcntl_getfl(file)?;
    if fcntl_setfl(file, flags | OFlags::DIRECT).is_err() {
        return Ok(None);
    }
    let outcome = work();
    fcntl_setfl(file, flags)?;
    match outcome {
        Err(error) if matches!(error.kind(), io::ErrorKind::InvalidInput | io::ErrorKind::Interrupted) => Ok(None),
        outcome => outcome.map(Some),
    }
}

pub fn read(file: &File, offset: u64, length: usize) -> io::Result<Bytes> {
    let skipped = (offset % ALIGNMENT as u64) as usize;
    let mut buffer = Aligned::new((skipped + length).next_multiple_of(ALIGNMENT));
    match directly(file, || file.read_at(buffer.bytes_mut(), offset - skipped as u64))? {
        Some(count) if count >= skipped + length => Ok(Bytes::from_owner(buffer).slice(skipped..skipped + length)),
        _ => read_exact_at(file, offset, length),
    }
}

/// Writes `pieces` end to end.
pub fn write(file: &File, offset: u64, pieces: &[&[u8]]) -> io::Result<()> {
    let length: usize = pieces.iter().map(|piece| piece.len()).sum();
    let skipped = (offset % ALIGNMENT as u64) as usize;
    let (mut buffer, mut end) = (Aligned::new(skipped + length), skipped);
    for piece in pieces {
        buffer.bytes_mut()[end..end + piece.len()].copy_from_slice(piece);
        end += piece.len();
    }
    let ragged = length.min(skipped.next_multiple_of(ALIGNMENT) - skipped);
    let (head, rest) = buffer.as_ref()[skipped..].split_at(ragged);
    let (blocks, tail) = rest.split_at(rest.len() / ALIGNMENT * ALIGNMENT);
    let write_blocks = || file.write_all_at(blocks, offset + ragged as u64);
    directly(file, write_blocks)?.map_or_else(write_blocks, Ok)?;
    file.write_all_at(head, offset)?;
    file.write_all_at(tail, offset + (length - tail.len()) as u64)
}

#[cfg(test)]
mod tests {
    use proptest::{prelude::*, test_runner::RngSeed};

    use super::*;

    fn place() -> impl Strategy<Value = usize> {
        prop_oneof![0..5 * ALIGNMENT, (0..5usize).prop_map(|blocks| blocks * ALIGNMENT)]
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Default::default() })]

        #[test]
        fn any_writes_read_back_both_ways(
            writes in prop::collection::vec((place(), place(), place()), 1..5), (offset, length) in (place(), place()),
        ) {
            let (file, mut expected) = (tempfile::tempfile().unwrap(), Vec::new());
            for (round, (at, first, second)) in writes.into_iter().enumerate() {
                let bytes = Vec::from_iter((0..=first + second).map(|index| (index % 251 + round) as u8));
                write(&file, at as u64, &[&bytes[..first], &bytes[first..]]).unwrap();
                expected.resize(expected.len().max(at + bytes.len()), 0);
                expected[at..at + bytes.len()].copy_from_slice(&bytes);
            }
            prop_assert_eq!(file.metadata().unwrap().len(), expected.len() as u64);
            prop_assert!(read_exact_at(&file, 0, expected.len()).unwrap() == expected);
            let wanted = expected.get(offset..=offset + length).map(Bytes::copy_from_slice);
            let found = read(&file, offset as u64, length + 1).map_err(|error| error.kind());
            prop_assert!(found == wanted.ok_or(io::ErrorKind::UnexpectedEof));
        }
    }

    #[test]
    fn a_file_that_has_no_direct_io_is_used_through_the_cache() {
        let [zeros, full] = ["/dev/zero", "/dev/full"].map(|path| File::options().read(true).write(true).open(path));
        let (zeros, full) = (zeros.unwrap(), full.unwrap());
        assert!(directly(&zeros, || Ok(())).unwrap().is_none());
        assert!(read(&zeros, 1, 9000).unwrap() == vec![0; 9000]);
        assert_eq!(write(&full, 0, &[&[1; ALIGNMENT]]).unwrap_err().kind(), io::ErrorKind::StorageFull);
    }
}
