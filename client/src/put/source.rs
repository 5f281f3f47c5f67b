//! Cuts an object into groups that fit its plan, and hands out their bytes.

use std::{io, sync::Arc, time::Duration};

use restripe_codes::Plan;
use restripe_model::limits;
use restripe_proto::v1;
use restripe_transfer::{GroupData, Input};
use tokio::io::{AsyncBufRead, AsyncReadExt};

use super::{buffers::Buffered, chunks::Pool};
use crate::{Client, Error, Result, hash::Hasher};

/// A stream is buffered a group at a time, so its shards are kept small enough for this.
const STREAM_GROUP_BYTES: u64 = 32 << 20;
/// For shards under each size, the most shard files that one object may take. More cannot have been meant.
const FILE_LIMITS: [(u64, u64); 2] = [(4 << 10, 1 << 16), (256 << 10, 1 << 22)];
/// How long a stream gets to show at its start that it is too long for its shard size.
const PEEK_TIME: Duration = Duration::from_millis(200);

pub enum Source<'a> {
    Sized { input: Input, size_bytes: u64 },
    Stream { reader: Box<dyn AsyncBufRead + Send + Unpin + 'a>, size_bytes: Option<u64> },
}

pub struct Splitter<'a> {
    source: Source<'a>,
    client: Client,
    /// Keeps free chunks from one group to the next.
    _pool: Arc<Pool>,
    /// Subsymbols in a group's data.
    subsymbols: u64,
    subsymbol_bytes: u64,
    max_shard_bytes: u64,
    /// The longest object that may have shards of that size.
    max_bytes: u64,
    index: u64,
    has_ended: bool,
    pub offset: u64,
    /// Is given each group before anything else reads it.
    pub hasher: Option<Hasher>,
}

pub fn unreadable(error: io::Error) -> Error {
    Error::from(error).within("cannot read the input")
}

impl<'a> Splitter<'a> {
    pub fn new(source: Source<'a>, plan: &Plan, max_shard_bytes: u64, client: &Client) -> Result<Self> {
        limits::at_most("the shard size in bytes", max_shard_bytes, limits::MAX_SHARD_BYTES)?;
        let alpha = plan.alpha() as u64;
        if max_shard_bytes < alpha {
            return Err(Error::invalid(format!("the shard size must be at least α = {alpha} bytes")));
        }
        let (subsymbols, longest) = (plan.group_width() as u64 * alpha, max_shard_bytes / alpha);
        let (size_bytes, longest) = match source {
            Source::Sized { size_bytes, .. } => (Some(size_bytes), longest),
            Source::Stream { size_bytes, .. } => (size_bytes, longest.min(STREAM_GROUP_BYTES / subsymbols)),
        };
        // The fewest groups that hold the object, all equally full.
        let even = |size_bytes: u64| size_bytes.div_ceil(size_bytes.div_ceil(subsymbols * longest).max(1) * subsymbols);
        let subsymbol_bytes = size_bytes.map_or(longest, even);
        let files_in_a_group = (plan.group_width() / plan.written().k() * plan.written().n()) as u64;
        let max_files = FILE_LIMITS.iter().find(|(under, _)| max_shard_bytes < *under).map(|(_, files)| files);
        let max_bytes = max_files.map_or(u64::MAX, |files| files / files_in_a_group * subsymbols * longest);
        let splitter = Self {
            source,
            client: client.clone(),
            _pool: client.shared.put_buffers.pool(),
            subsymbols,
            subsymbol_bytes,
            max_shard_bytes,
            max_bytes,
            index: 0,
            has_ended: false,
            offset: 0,
            hasher: None,
        };
        splitter.check_length(size_bytes.unwrap_or(0)).map(|()| splitter)
    }

    fn check_length(&self, size_bytes: u64) -> Result<()> {
        match size_bytes <= self.max_bytes {
            true => Ok(()),
            false => Err(Error::invalid(format!(
                "shards of {} bytes would make too many files of this object: at that size it can have {} bytes. \
                 Give the shard size with its unit, such as 4MiB",
                self.max_shard_bytes, self.max_bytes
            ))),
        }
    }

    /// Refuses a stream that is too long before anything is written, if it comes fast enough to tell.
    pub async fn peek(mut self) -> Result<Self> {
        let Source::Stream { mut reader, size_bytes: None } = self.source else { return Ok(self) };
        let mut start = Vec::new();
        if self.max_bytes < STREAM_GROUP_BYTES {
            let mut limited = (&mut reader).take(self.max_bytes + 1);
            if let Ok(read) = tokio::time::timeout(PEEK_TIME, limited.read_to_end(&mut start)).await {
                // A terminal that has given its end once would be waited for again.
                if read.map_err(unreadable)? as u64 <= self.max_bytes {
                    reader = Box::new(tokio::io::empty());
                }
            }
        }
        let length = start.len() as u64;
        self.source = Source::Stream { reader: Box::new(io::Cursor::new(start).chain(reader)), size_bytes: None };
        self.check_length(length).map(|()| self)
    }

    /// For a put that has to begin again, and has read nothing yet.
    pub fn into_source(self) -> Source<'a> {
        assert_eq!(self.index, 0, "a group has been read");
        self.source
    }

    /// The request for its group, if it is known to have exactly one.
    pub fn only_group(&self) -> Option<v1::AllocateRequest> {
        let (Source::Sized { size_bytes, .. } | Source::Stream { size_bytes: Some(size_bytes), .. }) = self.source
        else {
            return None;
        };
        let request =
            v1::AllocateRequest { length: size_bytes, subsymbol_bytes: self.subsymbol_bytes, ..Default::default() };
        (1..=self.subsymbols * self.subsymbol_bytes).contains(&size_bytes).then_some(request)
    }

    /// Whether the next group would leave no memory for another stream's.
    pub fn is_short_of_memory(&self) -> bool {
        let wanted = 2 * self.subsymbols * self.subsymbol_bytes;
        matches!(self.source, Source::Stream { .. }) && self.client.shared.put_buffers.free_bytes() < wanted
    }

    pub async fn next(&mut self) -> Result<Option<GroupData>> {
        let capacity = self.subsymbols * self.subsymbol_bytes;
        let (mut input, start, length, memory) = match &mut self.source {
            _ if self.has_ended => return Ok(None),
            Source::Sized { input, size_bytes } => {
                (input.clone(), self.offset, capacity.min(*size_bytes - self.offset), None)
            }
            Source::Stream { reader, size_bytes } => {
                let wanted = size_bytes.map_or(capacity, |size_bytes| capacity.min(size_bytes - self.offset));
                let fill = self.client.shared.put_buffers.fill(self.client.platform(), reader, wanted);
                let Buffered { input, length, share } = fill.await.map_err(unreadable)?;
                if size_bytes.is_some() && length < wanted {
                    return Err(unreadable(io::ErrorKind::UnexpectedEof.into()));
                }
                (input, 0, length, Some(Arc::new(share)))
            }
        };
        self.check_length(self.offset + length)?;
        if let Some(hasher) = self.hasher.take() {
            let (hasher, pinned) = hasher.add(self.client.platform(), input, start..start + length).await?;
            (self.hasher, input) = (Some(hasher), pinned);
        }
        self.has_ended = length < capacity;
        // A last group that is nearly full keeps the common length, so that it can later join the others evenly.
        let subsymbol_bytes =
            if capacity - length <= capacity / 100 { self.subsymbol_bytes } else { length.div_ceil(self.subsymbols) };
        let data = GroupData { index: self.index, offset: self.offset, length, subsymbol_bytes, input, start, memory };
        self.index += 1;
        self.offset += length;
        Ok(Some(data).filter(|_| length > 0))
    }
}
