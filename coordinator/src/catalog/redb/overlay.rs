//! Keeps writes in memory, so that redb can recover and read a file that cannot be written.

use std::{io, sync::Arc};

use parking_lot::Mutex;
use redb::StorageBackend;

#[derive(Debug)]
pub struct Overlay {
    file: Arc<dyn StorageBackend>,
    changes: Mutex<Changes>,
}

#[derive(Debug)]
struct Changes {
    length: u64,
    /// How much of the file still shows. It is less than the file's length once that has been cut.
    shown_bytes: u64,
    /// Offsets and bytes, the oldest first. Only an opening writes, so they are few.
    writes: Vec<(u64, Vec<u8>)>,
}

impl Overlay {
    pub fn over(file: Arc<dyn StorageBackend>) -> io::Result<Self> {
        let length = file.len()?;
        Ok(Self { file, changes: Mutex::new(Changes { length, shown_bytes: length, writes: Vec::new() }) })
    }
}

impl StorageBackend for Overlay {
    fn len(&self) -> io::Result<u64> {
        Ok(self.changes.lock().length)
    }

    fn read(&self, offset: u64, out: &mut [u8]) -> io::Result<()> {
        let (changes, end) = (self.changes.lock(), offset + out.len() as u64);
        if end > changes.length {
            return Err(io::ErrorKind::UnexpectedEof.into());
        }
        let (shown, beyond) = out.split_at_mut((changes.shown_bytes.clamp(offset, end) - offset) as usize);
        if !shown.is_empty() {
            self.file.read(offset, shown)?;
        }
        beyond.fill(0);
        for (at, bytes) in &changes.writes {
            let (from, to) = (offset.max(*at), end.min(at + bytes.len() as u64));
            if from < to {
                let written = &bytes[(from - at) as usize..(to - at) as usize];
                out[(from - offset) as usize..(to - offset) as usize].copy_from_slice(written);
            }
        }
        Ok(())
    }

    fn set_len(&self, length: u64) -> io::Result<()> {
        let changes = &mut *self.changes.lock();
        (changes.length, changes.shown_bytes) = (length, changes.shown_bytes.min(length));
        changes.writes.iter_mut().for_each(|(at, bytes)| bytes.truncate(length.saturating_sub(*at) as usize));
        Ok(())
    }

    fn sync_data(&self) -> io::Result<()> {
        Ok(())
    }

    fn write(&self, offset: u64, bytes: &[u8]) -> io::Result<()> {
        self.changes.lock().writes.push((offset, bytes.to_vec()));
        Ok(())
    }
}
