//! What the machine can do with no restripe in the way.

use std::{
    fs::{self, File},
    io::{Read, Write},
    net::{TcpListener, TcpStream},
    path::Path,
    process::Command,
};

use anyhow::{Result, ensure};
use md5::{Digest, Md5};
use rand::RngCore;

use crate::report::{MIB, seconds};

/// Finishes the disk's earlier work, so that the next contender does not pay for it.
pub fn settle_disk() -> Result<()> {
    ensure!(Command::new("sync").status()?.success(), "sync failed");
    Ok(())
}

pub fn write_file(path: &Path, size_bytes: usize) -> Result<f64> {
    let mut block = vec![0; MIB];
    rand::rng().fill_bytes(&mut block);
    settle_disk()?;
    seconds(|| {
        let mut file = File::create(path)?;
        (0..size_bytes / MIB).try_for_each(|_| file.write_all(&block))?;
        Ok(file.sync_all()?)
    })
}

/// Seconds to write and sync one file.
pub fn disk(folder: &Path, size_bytes: usize) -> Result<f64> {
    let time = write_file(&folder.join("raw"), size_bytes)?;
    fs::remove_file(folder.join("raw"))?;
    settle_disk().map(|()| time)
}

/// Seconds to send one block again and again over loopback.
pub fn tcp(size_bytes: usize) -> Result<f64> {
    let listener = TcpListener::bind("127.0.0.1:0")?;
    let (mut receiver, (mut sender, _)) = (TcpStream::connect(listener.local_addr()?)?, listener.accept()?);
    let (sent, mut received) = (vec![1; MIB], vec![0; MIB]);
    seconds(|| {
        std::thread::spawn(move || (0..size_bytes / MIB).try_for_each(|_| sender.write_all(&sent)));
        Ok((0..size_bytes / MIB).try_for_each(|_| receiver.read_exact(&mut received))?)
    })
}

pub fn md5(size_bytes: usize) -> Result<f64> {
    let (block, mut digest) = (vec![1; MIB], Md5::new());
    seconds(|| {
        (0..size_bytes / MIB).for_each(|_| digest.update(&block));
        Ok(std::hint::black_box(digest.finalize()))
    })
}
