//! Reads each object under a prefix that differs from its file.

use std::{fs, path::Path};

use anyhow::Result;
use restripe_client::{Error, ErrorKind, internal::Session};

use super::{
    batch::{Batch, Failure, Progress, look_up, sizes_under},
    paths,
    summary::{Action, Outcome},
};
use crate::{args::objects::Get, commands::input::is_dash};

pub async fn get(client: &Session, args: Get, as_json: bool) -> Result<()> {
    let (prefix, folder) = (&args.key, &args.file()?);
    if is_dash(folder) || fs::metadata(folder).is_ok_and(|found| !found.is_dir()) {
        return Err(Error::invalid(format!("{} is not a folder, which --recursive needs", folder.display())).into());
    }
    let batch = Batch::new(Action::Read, args.dry_run, sizes_under(client, prefix)).await;
    let download = Download { client, batch: &batch, prefix, folder };
    let work = async |key: String, progress| download.read(&key, progress).await;
    let summary = batch.run(client.keys(prefix), String::clone, work).await?;
    if summary.is_empty() {
        return Err(Error::not_found(format!("no key starts with {prefix:?}")).into());
    }
    summary.show(as_json)
}

struct Download<'a> {
    client: &'a Session,
    batch: &'a Batch,
    prefix: &'a str,
    folder: &'a Path,
}

impl Download<'_> {
    async fn read(&self, key: &str, progress: Progress) -> Result<Outcome, Failure> {
        let Some(object) = look_up(self.client, key).await.map_err(Failure::judge)? else {
            return Ok(Outcome::Skipped("it was deleted meanwhile"));
        };
        let (name, size_bytes) = (self.name_of(key).await?, object.plain_bytes());
        // S3 tools keep an empty folder as an empty object.
        if key.ends_with('/') && size_bytes == 0 {
            return Ok(self.make_empty_folder(name.strip_suffix('/').unwrap_or(name))?);
        }
        let (name, _slots) = (paths::relative(name)?, self.batch.admit(size_bytes).await?);
        let path = self.folder.join(name);
        match paths::inspect(self.folder, name)? {
            Some(found) if !found.is_file() => {
                return Err(Error::other("a folder, a pipe or a device has its name").into());
            }
            Some(_) if self.client.is_same_as_file(&object, &path).await? => {
                return Ok(Outcome::Unchanged { size_bytes });
            }
            _ if self.batch.dry_run => return Ok(Outcome::Done { size_bytes }),
            _ => make_folder(path.parent().unwrap_or(self.folder))?,
        }
        // An object whose nodes are down must not keep the others from being read.
        match self.client.get_file(key, .., &path, |done, _| progress.advance_to(done)).await {
            Ok(size_bytes) => Ok(Outcome::Done { size_bytes }),
            Err(error) if error.kind() == ErrorKind::Full => Err(Failure::OfAll(error)),
            Err(error) => Err(Failure::OfOne(error)),
        }
    }

    /// Under the prefix `photos`, the key `photos/a` is the file `a`, unless the key `photosa` has that name.
    async fn name_of<'k>(&self, key: &'k str) -> Result<&'k str, Failure> {
        let name = key.strip_prefix(self.prefix).unwrap_or(key);
        let lacks_slash = !self.prefix.is_empty() && !self.prefix.ends_with('/');
        let Some(name) = name.strip_prefix('/').filter(|_| lacks_slash) else { return Ok(name) };
        let rival = format!("{}{name}", self.prefix);
        if !name.is_empty() && look_up(self.client, &rival).await.map_err(Failure::judge)?.is_some() {
            return Err(Error::conflict(format!("{rival} has the same file name. End the prefix with a slash")).into());
        }
        Ok(name)
    }

    fn make_empty_folder(&self, name: &str) -> Result<Outcome, Error> {
        let exists = match name {
            "" => self.folder.is_dir(),
            _ => paths::inspect(self.folder, paths::relative(name)?)?.is_some_and(|found| found.is_dir()),
        };
        if exists {
            return Ok(Outcome::Unchanged { size_bytes: 0 });
        } else if !self.batch.dry_run {
            make_folder(&self.folder.join(name))?;
        }
        Ok(Outcome::Done { size_bytes: 0 })
    }
}

fn make_folder(path: &Path) -> Result<(), Error> {
    fs::create_dir_all(path).map_err(|error| Error::from(error).within(format!("cannot make {}", path.display())))
}
