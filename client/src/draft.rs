//! A file that gets its name only once it is complete.
//!
//! The atomic-write-file crate does this too. But it syncs the file and its folder every time, which a get of many small
//! files would wait for, and it cannot write a file whose name is over 247 bytes long.

use std::{
    fs::{File, Permissions},
    io,
    path::{Path, PathBuf},
};

use tempfile::{Builder, TempPath};

const PREFIX: &str = ".restripe-";

pub struct Draft {
    pub file: File,
    target: PathBuf,
    /// None where the file has no name at all, so that not even SIGKILL can leave it behind.
    name: Option<TempPath>,
}

pub fn folder_of(path: &Path) -> &Path {
    path.parent().filter(|folder| !folder.as_os_str().is_empty()).unwrap_or(Path::new("."))
}

impl Draft {
    pub fn create(target: &Path, permissions: Permissions) -> io::Result<Self> {
        let target = target.to_owned();
        if let Some(file) = unnamed::create(folder_of(&target), &permissions) {
            return Ok(Self { file, target, name: None });
        }
        let named = Builder::new().prefix(PREFIX).permissions(permissions).tempfile_in(folder_of(&target));
        // The full error would name the temporary file.
        let (file, name) = named.map_err(|error| error.kind())?.into_parts();
        Ok(Self { file, target, name: Some(name) })
    }

    /// Replaces the target in one step.
    pub fn publish(self) -> io::Result<()> {
        let name = match self.name {
            Some(name) => name,
            // A link cannot replace a file, so it goes by way of a rename.
            None => {
                let link = |name: &Path| unnamed::link(&self.file, name);
                Builder::new().prefix(PREFIX).make_in(folder_of(&self.target), link)?.into_temp_path()
            }
        };
        name.persist(&self.target).map_err(|failure| failure.error)
    }
}

#[cfg(target_os = "linux")]
mod unnamed {
    use std::os::{fd::AsRawFd, unix::fs::PermissionsExt};

    use rustix::fs::{AtFlags, CWD, Mode, OFlags};

    use super::{File, Path, PathBuf, Permissions, io};

    fn in_proc(file: &File) -> PathBuf {
        format!("/proc/self/fd/{}", file.as_raw_fd()).into()
    }

    /// None where the file system cannot, or there is no /proc to link it by.
    pub fn create(folder: &Path, permissions: &Permissions) -> Option<File> {
        let (flags, mode) = (OFlags::TMPFILE | OFlags::WRONLY | OFlags::CLOEXEC, Mode::from(permissions.mode()));
        rustix::fs::open(folder, flags, mode).ok().map(File::from).filter(|file| in_proc(file).exists())
    }

    pub fn link(file: &File, name: &Path) -> io::Result<()> {
        Ok(rustix::fs::linkat(CWD, in_proc(file), CWD, name, AtFlags::SYMLINK_FOLLOW)?)
    }
}

#[cfg(not(target_os = "linux"))]
mod unnamed {
    use super::{File, Path, Permissions, io};

    pub fn create(_: &Path, _: &Permissions) -> Option<File> {
        None
    }

    pub fn link(_: &File, _: &Path) -> io::Result<()> {
        Err(io::ErrorKind::Unsupported.into())
    }
}
