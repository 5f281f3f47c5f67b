//! The flags of put, get, rm and rewind, and the names that they assume when one is left out.

use std::{
    ffi::OsStr,
    path::{Path, PathBuf},
};

use clap::ArgGroup;
use restripe_client::{Error, PutOptions};
use restripe_codes::Scheme;
use restripe_model::Which;

use crate::units::parse::{self, ByteRange, Codes};

#[derive(clap::Args, Debug)]
pub struct Put {
    /// The file, or - for standard input. With --recursive, the folder
    pub file: PathBuf,
    /// The object's name: any text of up to 1,024 bytes. After a final slash comes the file's name. With --recursive,
    /// what each key starts with [default: the file's name, or the folder's name and a slash]
    pub key: Option<String>,
    /// The code to write
    #[arg(long, default_value = "4+2")]
    pub code: Scheme,
    /// The codes that it may later become, or `none` [default: merging stripes in pairs]
    #[arg(long, value_name = "CODES", value_parser = parse::plan)]
    pub plan: Vec<Codes>,
    /// Write rotated codes, which rebuild a data shard from about half of the reads
    #[arg(long)]
    pub cheap_repair: bool,
    /// Encrypt it with the key in RESTRIPE_ENCRYPTION_KEY_FILE, even if its bucket does not ask for that
    #[arg(long)]
    pub encrypt: bool,
    /// The largest shard
    #[arg(long, default_value = "4MiB", value_name = "SIZE", value_parser = parse::size)]
    pub shard_size: u64,
    /// Store every file in a folder that differs from its object
    #[arg(long, short)]
    pub recursive: bool,
    /// List what --recursive would store, and change nothing
    #[arg(long, requires = "recursive")]
    pub dry_run: bool,
}

impl Put {
    /// The key, or with `--recursive` the prefix.
    pub fn key(&self) -> Result<String, Error> {
        let name = self.file.file_name().and_then(OsStr::to_str);
        match (&self.key, name) {
            (Some(key), _) if self.recursive || !key.ends_with('/') || self.is_nameless() => Ok(key.clone()),
            (Some(folder), Some(name)) => Ok(format!("{folder}{name}")),
            (None, Some(name)) if self.recursive => Ok(format!("{name}/")),
            (None, Some(name)) if self.file != Path::new("-") => Ok(name.to_owned()),
            _ => Err(Error::invalid(format!("no key can be made of {:?}: give a whole one after it", self.file))),
        }
    }

    /// Whether the path, as `-` or `/dev/fd/63` does, says only how the bytes arrive. Different contents share it.
    fn is_nameless(&self) -> bool {
        ["-", "/dev/stdin", "/dev/null"].iter().any(|name| self.file == Path::new(name))
            || ["/dev/fd", "/proc/self/fd"].iter().any(|folder| self.file.starts_with(folder))
    }

    pub fn planned_codes(&self) -> Vec<Scheme> {
        parse::planned(self.code, &self.plan)
    }

    pub fn options(&self) -> PutOptions {
        PutOptions::new(self.code)
            .plan(&self.planned_codes())
            .cheap_repair(self.cheap_repair)
            .shard_size(self.shard_size)
            .encrypt(self.encrypt)
            .hashed()
    }
}

#[derive(clap::Args, Debug)]
pub struct Get {
    /// The object's name. With --recursive, what each key starts with
    pub key: String,
    /// The file, a folder to put it in, or - for standard output. With --recursive, the folder [default: the last part of the key]
    pub file: Option<PathBuf>,
    /// Only these bytes, counted from 0 with both ends included
    #[arg(long, value_name = "FIRST-LAST", value_parser = parse::range, conflicts_with = "recursive")]
    pub range: Option<ByteRange>,
    /// Read this version, as `ls --versions` gives its id
    #[arg(long, value_name = "ID", conflicts_with = "recursive")]
    pub version: Option<Which>,
    /// Read every object under a prefix that differs from its file
    #[arg(long, short)]
    pub recursive: bool,
    /// List what --recursive would read, and change nothing
    #[arg(long, requires = "recursive")]
    pub dry_run: bool,
}

impl Get {
    /// The file, or with `--recursive` the folder.
    pub fn file(&self) -> Result<PathBuf, Error> {
        let key = if self.recursive { self.key.trim_end_matches('/') } else { &self.key };
        let name = key.rsplit('/').next().filter(|name| !matches!(*name, "" | "." | ".."));
        match (&self.file, self.folder(), name) {
            (Some(file), None, _) => Ok(file.clone()),
            (_, Some(folder), Some(name)) => Ok(folder.join(name)),
            (None, _, Some(name)) if name != "-" => Ok(name.into()),
            _ => Err(Error::invalid(format!("no file name can be made of {:?}: give one after it", self.key))),
        }
    }

    /// The folder that one object is to go into, if that was given in the place of a file.
    pub fn folder(&self) -> Option<&Path> {
        let is_folder = |path: &&Path| path.as_os_str().as_encoded_bytes().ends_with(b"/") || path.is_dir();
        self.file.as_deref().filter(|&path| !self.recursive && path != Path::new("-")).filter(is_folder)
    }
}

#[derive(clap::Args, Debug)]
#[command(group = ArgGroup::new("objects").required(true).args(["key", "prefix"]))]
pub struct Rm {
    /// The object's name
    pub key: Option<String>,
    /// Every object whose key starts with this
    #[arg(long)]
    pub prefix: Option<String>,
    /// Remove this version or delete marker for good, as `ls --versions` gives its id
    #[arg(long, value_name = "ID", conflicts_with = "prefix")]
    pub version: Option<String>,
    /// Let the prefix `logs` delete in `logs-audit/` as well as in `logs/`
    #[arg(long, conflicts_with = "key")]
    pub all_matches: bool,
    /// List what --prefix would delete, and change nothing
    #[arg(long, conflicts_with = "key")]
    pub dry_run: bool,
}

#[derive(clap::Args, Debug)]
pub struct Rewind {
    /// A bucket whose versioning is enabled, and perhaps a slash and what the keys in it start with
    pub prefix: String,
    /// A time such as 2026-03-01T12:00:00Z, or an age such as 2h
    #[arg(long, value_name = "TIME", value_parser = parse::time)]
    pub to: u64,
    /// Count what would change, and change nothing
    #[arg(long)]
    pub dry_run: bool,
    /// Start the job, print its id, and do not wait
    #[arg(long)]
    pub detach: bool,
}
