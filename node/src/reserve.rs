//! Space that a node holds back for the catalog's log.
//!
//! Deleting an object takes an append to that log, so a disk that others have filled could never be emptied. The
//! reserve is several files, given up one at a time, so that whatever filled the disk cannot take the rest.

use std::{io, sync::Arc};

use restripe_common::{Error, ErrorKind, Result};

use crate::disk::{COPIES, Disk};

const PIECES: usize = 8;
pub const PIECE_BYTES: usize = 64 << 10;

fn path(piece: usize) -> String {
    // Release 0.2.0 had one piece, under the first of these names.
    if piece == 0 { format!("{COPIES}/reserve") } else { format!("{COPIES}/reserve-{piece}") }
}

#[derive(derive_new::new)]
pub struct Reserve {
    disk: Arc<dyn Disk>,
}

/// All of these block.
impl Reserve {
    fn has(&self, piece: usize) -> bool {
        self.disk.length(&path(piece)).is_ok_and(|length| length > 0)
    }

    /// Sets aside as many of the missing pieces as there is room for.
    pub fn top_up(&self) {
        for piece in (0..PIECES).filter(|&piece| !self.has(piece)) {
            if self.disk.create(&path(piece)).and_then(|file| file.write_at(0, &[1; PIECE_BYTES])).is_err() {
                self.disk.remove(&path(piece)).ok();
                return;
            }
        }
    }

    /// False if there is none left.
    pub fn give_up_a_piece(&self) -> bool {
        let is_removed = (0..PIECES).rev().any(|piece| self.disk.remove(&path(piece)).is_ok());
        // The sync makes a journalling file system hand the blocks back now.
        is_removed && self.disk.sync_folder(COPIES).is_ok()
    }

    /// Repeats a write for as long as it finds no room and a piece is left.
    pub fn spend_on<T>(&self, write: impl Fn() -> io::Result<T>) -> Result<T> {
        loop {
            match write().map_err(Error::from) {
                Err(error) if error.kind() == ErrorKind::Full && self.give_up_a_piece() => {}
                written => return written,
            }
        }
    }
}
