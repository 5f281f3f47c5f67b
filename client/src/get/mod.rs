//! Reads an object straight from the nodes.
//!
//! A read that has begun gets the whole version that it began with. A short one is fetched before it begins, and a
//! longer one takes a [`hold`] on the bytes.

mod decrypt;
mod download;
mod hold;

use std::{
    fs::{self, Permissions},
    io::{self, Write},
    ops::{Bound, Range, RangeBounds},
    os::unix::fs::PermissionsExt,
    path::Path,
    sync::Arc,
};

pub use download::Download;
pub use hold::Version;
use restripe_common::{Reason, blocking};
use restripe_model::{Object, Which, limits};
use restripe_proto::v1;
use restripe_transfer::{call, replaced};

use self::hold::Hold;
use crate::{Client, Error, Result, client::Session, draft::Draft, objects::outcome};

fn resolve(range: &impl RangeBounds<u64>, size_bytes: u64) -> Result<Range<u64>> {
    let start = match range.start_bound() {
        Bound::Included(&start) => start,
        Bound::Excluded(&start) => start.saturating_add(1),
        Bound::Unbounded => 0,
    };
    let end = match range.end_bound() {
        Bound::Included(&end) => end.saturating_add(1),
        Bound::Excluded(&end) => end,
        Bound::Unbounded => u64::MAX,
    };
    if start > end {
        return Err(Error::invalid("the range ends before it starts"));
    }
    if start >= size_bytes && start > 0 {
        return Err(Error::invalid(format!("the range starts at byte {start}, and the object has only {size_bytes}")));
    }
    Ok(start..end.min(size_bytes))
}

impl Client {
    /// Starts reading `range` of an object: `..` for all of it.
    ///
    /// The read gets the version that it began with, even if the object is overwritten or deleted meanwhile. That
    /// version keeps its space until the read ends or is dropped. Only a reader that cannot reach the coordinator for
    /// 30 seconds may lose it, and end with [`ErrorKind::Conflict`](crate::ErrorKind::Conflict).
    pub async fn get(&self, key: &str, range: impl RangeBounds<u64>) -> Result<Download> {
        self.session().read(key, Which::Current, range).await
    }

    /// The same for any version, by its [`Object::version_id`](crate::Object::version_id).
    pub async fn get_version(&self, key: &str, version_id: &str, range: impl RangeBounds<u64>) -> Result<Download> {
        self.session().read(key, version_id.parse()?, range).await
    }

    /// Reads `range` of an object into memory.
    pub async fn get_bytes(&self, key: &str, range: impl RangeBounds<u64> + Clone) -> Result<Vec<u8>> {
        let (mut download, mut bytes) = (self.get(key, range).await?, Vec::new());
        while let Some(piece) = download.next().await? {
            bytes.extend_from_slice(&piece);
        }
        Ok(bytes)
    }

    /// Reads `range` of an object into a file, which appears only once it is complete. Returns the bytes written.
    ///
    /// `on_progress` is told the bytes so far, and the total.
    pub async fn get_file(
        &self,
        key: &str,
        range: impl RangeBounds<u64> + Clone,
        path: &Path,
        on_progress: impl Fn(u64, u64),
    ) -> Result<u64> {
        self.session().read_to_file(key, Which::Current, range, path, on_progress).await
    }

    async fn copy(
        &self,
        mut download: Download,
        file: fs::File,
        on_progress: &impl Fn(u64, u64),
        unwritable: &impl Fn(io::Error) -> Error,
    ) -> Result<u64> {
        let (file, total, mut written) = (Arc::new(file), download.range().end - download.range().start, 0);
        while let Some(pieces) = download.next_span().await? {
            written += pieces.iter().map(|piece| piece.len() as u64).sum::<u64>();
            let file = file.clone();
            blocking(self.platform(), move || pieces.iter().try_for_each(|piece| (&*file).write_all(piece)))
                .await
                .map_err(unwritable)?;
            on_progress(written, total);
        }
        Ok(written)
    }
}

#[doc(hidden)]
impl Session {
    pub async fn read(&self, key: &str, which: Which, range: impl RangeBounds<u64>) -> Result<Download> {
        for is_contended in [false, true] {
            let version = self.version_to_read(key, which, is_contended).await?;
            if version.object.version.is_marker {
                return Err(Error::not_found(format!("that version of {key:?} is a delete marker, and has no bytes")));
            }
            let range = resolve(&range, version.object.plain_bytes())?;
            if let Some(download) = self.download(version, range).await? {
                return Ok(download);
            }
        }
        Err(replaced())
    }

    pub async fn read_to_file(
        &self,
        key: &str,
        which: Which,
        range: impl RangeBounds<u64>,
        path: &Path,
        on_progress: impl Fn(u64, u64),
    ) -> Result<u64> {
        let unwritable = |error: io::Error| Error::from(error).within(format!("cannot write {}", path.display()));
        // Follows a link, so that the rename replaces its target.
        let target = fs::canonicalize(path).unwrap_or_else(|_| path.to_owned());
        let existing = fs::metadata(path).ok();
        if existing.as_ref().is_some_and(|existing| !existing.is_file()) {
            // A pipe or a device cannot be replaced by a draft.
            let download = self.read(key, which, range).await?;
            let file = fs::File::options().write(true).open(path).map_err(unwritable)?;
            return self.copy(download, file, &on_progress, &unwritable).await;
        }
        let permissions = existing.map_or(Permissions::from_mode(0o666), |existing| existing.permissions());
        let draft = Draft::create(&target, permissions).map_err(unwritable)?;
        let file = draft.file.try_clone().map_err(unwritable)?;
        let written = self.copy(self.read(key, which, range).await?, file, &on_progress, &unwritable).await?;
        draft.publish().map(|()| written).map_err(unwritable)
    }

    /// If the key is contended, the version is held from this moment, so its download cannot come too late.
    pub async fn version(&self, key: &str, which: Which, is_contended: bool) -> Result<Version> {
        match is_contended {
            true => Hold::current(self, key, which).await.map(|(object, hold)| Version::new(object, Some(hold))),
            false => Ok(Version::new(self.find_version(key, which).await?, None)),
        }
    }

    /// The same for a version that will be downloaded, which then needs no second call as a rule.
    pub async fn version_to_read(&self, key: &str, which: Which, is_contended: bool) -> Result<Version> {
        if is_contended || which != Which::Current {
            return self.version(key, which, is_contended).await;
        }
        limits::check_key(key)?;
        let client = self.clone();
        let look_up = async move |keys: Vec<String>| {
            let answer = call!(client, stat_many, v1::StatManyRequest { keys, is_for_reading: true }).await?;
            Ok(answer.outcomes.into_iter().map(Ok).collect())
        };
        let mut found = match self.shared.read_lookups.ask(key, look_up).await {
            Err(error) if error.reason() == Some(Reason::UnknownCall) => return self.version(key, which, false).await,
            found => found?,
        };
        let (data, groups) = (std::mem::take(&mut found.data), found.groups.take());
        Ok(Version { data, groups, ..Version::new(Object::parse(outcome(found)?)?, None) })
    }

    /// None if the version has been replaced since it was looked up.
    pub async fn download(&self, version: Version, range: Range<u64>) -> Result<Option<Download>> {
        Download::begin(self, version, range).await
    }
}
