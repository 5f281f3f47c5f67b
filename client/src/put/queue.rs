//! Small puts that are waiting for their turn, and which of them go together.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::{Arc, Weak},
    time::Duration,
};

use bytes::Bytes;
use parking_lot::Mutex;
use restripe_codes::Scheme;
use restripe_common::Result;
use restripe_model::{Commit, ObjectSpec, bucket_of, encryption::Encryption, limits};
use restripe_proto::{checksum::crc, v1};
use tokio::{
    sync::{Notify, oneshot},
    time::timeout,
};
use tokio_util::sync::CancellationToken;

/// How long the callers of the last batch get to come back with their next puts, counted from the latest to do so.
const RETURN_TIME: Duration = Duration::from_millis(5);
/// Up to this many folders get packs of their own. With more, the keys are probably hashes, which never cool apart.
const MAX_FOLDERS: usize = 4;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Way {
    /// As the library promises.
    Shards,
    /// As the gateway wants: inline if that can be done, and with the check of its bucket in the same call.
    Quickest,
}

pub struct SmallPut {
    pub way: Way,
    pub spec: ObjectSpec,
    pub bytes: Bytes,
    pub commit: Commit,
    /// Cancelled when its caller has its answer, or has stopped waiting for one.
    pub is_over: CancellationToken,
}

impl SmallPut {
    /// The bucket that has to exist.
    pub fn bucket(&self) -> Option<&str> {
        bucket_of(&self.spec.key).filter(|_| self.way == Way::Quickest)
    }

    pub fn member(&self, offset: u64) -> v1::commit_pack_request::Member {
        let Commit { etag, attributes, precondition, only_adds, version } = self.commit.clone();
        v1::commit_pack_request::Member {
            key: self.spec.key.clone(),
            offset,
            size_bytes: self.bytes.len() as u64,
            checksum: crc(&self.bytes),
            etag: etag.unwrap_or_default(),
            attributes: self.spec.attributes.clone().into_iter().chain(attributes).collect(),
            replaces: precondition.message(),
            is_withdrawn: self.is_over.is_cancelled(),
            lock: self.spec.lock.message(),
            encryption: self.spec.encryption.as_deref().map(Encryption::message),
            only_adds,
            version: version.to_vec(),
        }
    }

    /// The request that begins a pack for it.
    pub fn begin_pack(&self) -> v1::BeginPutRequest {
        let v1::BeginPutRequest { code, plan, split_for, cheap_repair, .. } = self.spec.message();
        v1::BeginPutRequest { code, plan, split_for, cheap_repair, is_pack: true, ..Default::default() }
    }
}

pub struct Waiting {
    pub put: Arc<SmallPut>,
    pub answer: oneshot::Sender<Result<v1::Object>>,
}

/// Puts to one bucket, with one code and plan.
#[derive(Default)]
pub struct Queue {
    /// Held while a batch is written. The puts that arrive meanwhile make the next.
    pub turn: tokio::sync::Mutex<()>,
    waiting: Mutex<Vec<Waiting>>,
    /// Callers who have just been answered, and have not put anything since.
    returning: Mutex<usize>,
    arrival: Notify,
}

/// A bucket, and a code followed by its plan.
type QueueName = (String, Vec<Scheme>);

#[derive(Default)]
pub struct Queues(Mutex<BTreeMap<QueueName, Weak<Queue>>>);

impl Queues {
    pub fn join(&self, waiting: Waiting) -> Arc<Queue> {
        let ObjectSpec { key, plan, .. } = &waiting.put.spec;
        let name = (folder_after(key, 0).to_owned(), [&[plan.written()], plan.targets()].concat());
        let mut queues = self.0.lock();
        let queue = queues.get(&name).and_then(Weak::upgrade).unwrap_or_else(|| {
            queues.retain(|_, queue| queue.strong_count() > 0);
            let queue = Arc::<Queue>::default();
            queues.insert(name, Arc::downgrade(&queue));
            queue
        });
        queue.add(waiting);
        queue
    }
}

impl Queue {
    fn add(&self, waiting: Waiting) {
        self.waiting.lock().push(waiting);
        let mut returning = self.returning.lock();
        *returning = returning.saturating_sub(1);
        self.arrival.notify_one();
    }

    pub fn note_answers(&self, count: usize) {
        *self.returning.lock() += count;
    }

    /// Without this, 32 callers who put one object after another would split into two halves that take turns. A caller
    /// who is alone has already returned, and does not wait.
    pub async fn wait_for_returning_callers(&self) {
        while *self.returning.lock() > 0 && self.waiting.lock().len() < limits::MAX_PACK_COMMIT {
            if timeout(RETURN_TIME, self.arrival.notified()).await.is_err() {
                *self.returning.lock() = 0;
            }
        }
    }

    pub fn holds(&self, put: &Arc<SmallPut>) -> bool {
        self.waiting.lock().iter().any(|waiting| Arc::ptr_eq(&waiting.put, put))
    }

    pub fn is_empty(&self) -> bool {
        self.waiting.lock().is_empty()
    }

    /// Takes `first` out, with the puts that can share its pack. Empty if it has already gone with another.
    pub fn take_batch(&self, first: &Arc<SmallPut>) -> Vec<Waiting> {
        let mut waiting = self.waiting.lock();
        waiting.retain(|waiting| !waiting.answer.is_closed());
        let Some(place) = waiting.iter().position(|waiting| Arc::ptr_eq(&waiting.put, first)) else {
            return Vec::new();
        };
        waiting[..=place].rotate_right(1);
        let folder = shared_folder(waiting.iter().map(|waiting| waiting.put.spec.key.as_str()).collect());
        let (mut keys, mut size_bytes) = (BTreeSet::new(), 0);
        let joins = |Waiting { put, .. }: &mut Waiting| {
            let has_room =
                keys.len() < limits::MAX_PACK_COMMIT && size_bytes + put.bytes.len() as u64 <= limits::FULL_PACK_BYTES;
            let joins = has_room && folder.holds(&put.spec.key) && keys.insert(put.spec.key.clone());
            size_bytes += if joins { put.bytes.len() as u64 } else { 0 };
            joins
        };
        waiting.extract_if(.., joins).collect()
    }
}

/// The key up to its next slash after `start`, or only up to `start` if there is none.
fn folder_after(key: &str, start: usize) -> &str {
    &key[..key[start..].find('/').map_or(start, |slash| start + slash + 1)]
}

#[derive(Debug, PartialEq, Eq)]
enum Folder {
    /// The keys that lie directly in it.
    Flat(String),
    /// All keys under it.
    Deep(String),
}

impl Folder {
    fn holds(&self, key: &str) -> bool {
        match self {
            Self::Flat(folder) => key.strip_prefix(folder).is_some_and(|name| !name.contains('/')),
            Self::Deep(folder) => key.starts_with(folder),
        }
    }
}

/// Which of `keys` go with the first. Folders are converted apart, so they are packed apart while there are few.
fn shared_folder(mut keys: Vec<&str>) -> Folder {
    let (first, mut folder) = (keys[0], "");
    loop {
        let branches: BTreeSet<&str> = keys.iter().map(|key| folder_after(key, folder.len())).collect();
        match folder_after(first, folder.len()) {
            _ if branches.len() > MAX_FOLDERS => return Folder::Deep(folder.to_owned()),
            next if next == folder => return Folder::Flat(folder.to_owned()),
            next => folder = next,
        }
        keys.retain(|key| key.starts_with(folder));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_few_folders_are_packed_apart_and_many_together() {
        for (keys, together) in [
            ("x y z", "x y z"),
            ("b/hot/1 b/cold/1 b/hot/2 b/3", "b/hot/1 b/hot/2"),
            ("b/1 b/hot/1 b/2", "b/1 b/2"),
            ("b/d/0/x b/d/1/x b/d/2/x b/d/3/x b/d/4/x b/e/x", "b/d/0/x b/d/1/x b/d/2/x b/d/3/x b/d/4/x"),
            ("é// é//é é/", "é// é//é"),
        ] {
            let folder = shared_folder(keys.split(' ').collect());
            assert_eq!(keys.split(' ').filter(|key| folder.holds(key)).collect::<Vec<_>>().join(" "), together);
        }
    }
}
