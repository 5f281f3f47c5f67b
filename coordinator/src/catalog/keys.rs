//! The catalog's keys. docs/formats.md lists them.

use std::ops::Range;

use restripe_common::Result;
use restripe_model::{CodeId, ContentId, Group, JobId, NodeId, RecordId};

use super::engine::Key;

pub const ASSEMBLIES: &[u8] = b"multipart/assembly/";
pub const PARTS: &[u8] = b"multipart/part/";
pub const UPLOADS: &[u8] = b"multipart/upload/";
pub const BUCKETS: &[u8] = b"s3/bucket/";
pub const RULES: &[u8] = b"rules/";
pub const CLUSTER: &[u8] = b"cluster";
pub const CODES: &[u8] = b"code/";
pub const GROUPS: &[u8] = b"group/";
pub const HISTORY: &[u8] = b"history/";
pub const INTENTS: &[u8] = b"intent/";
pub const JOBS: &[u8] = b"job/";
pub const LANES: &[u8] = b"lane/";
pub const NODES: &[u8] = b"node/";
pub const OBJECTS: &[u8] = b"object/";
pub const SCHEDULES: &[u8] = b"schedule/";
pub const SWEEPS: &[u8] = b"sweep/";
pub const TRASH: &[u8] = b"trash/";

pub fn bucket(name: &str) -> Key {
    [BUCKETS, name.as_bytes()].concat()
}

pub fn rules(bucket: &str) -> Key {
    [RULES, bucket.as_bytes()].concat()
}

pub fn uploads(prefix: &str) -> Key {
    [UPLOADS, prefix.as_bytes()].concat()
}

pub fn upload(key: &str, id: ContentId) -> Key {
    [UPLOADS, key.as_bytes(), &[0], id.as_bytes()].concat()
}

pub fn assembly(upload: ContentId) -> Key {
    [ASSEMBLIES, upload.as_bytes()].concat()
}

pub fn parts(upload: ContentId) -> Key {
    [PARTS, upload.as_bytes()].concat()
}

pub fn part(upload: ContentId, number: u32) -> Key {
    [PARTS, upload.as_bytes(), &number.to_be_bytes()].concat()
}

pub fn number_of_part(key: &[u8]) -> u32 {
    key.last_chunk().copied().map_or(0, u32::from_be_bytes)
}

pub fn code(id: CodeId) -> Key {
    [CODES, id.as_bytes()].concat()
}

pub fn groups(content: ContentId) -> Key {
    [GROUPS, content.as_bytes()].concat()
}

/// Groups are keyed by where they end, so that the first key after an offset is the group that holds it.
pub fn group(content: ContentId, end: u64) -> Key {
    [GROUPS, content.as_bytes(), &end.to_be_bytes()].concat()
}

pub fn content_of_group(key: &[u8]) -> Result<ContentId> {
    ContentId::parse(key.get(GROUPS.len()..GROUPS.len() + 16).unwrap_or_default())
}

/// The records that may name a group's content, in the order in which it passes from one to the next.
pub fn owners(content: ContentId, group: &Group) -> [Key; 3] {
    let last = if group.part.is_empty() { object(&group.key) } else { group.part.clone() };
    [intent(content), upload(&group.key, content), last]
}

pub fn history(id: JobId) -> Key {
    [HISTORY, id.as_bytes()].concat()
}

pub fn intent(id: impl Into<RecordId>) -> Key {
    [INTENTS, id.into().as_bytes()].concat()
}

pub fn job(id: JobId) -> Key {
    [JOBS, id.as_bytes()].concat()
}

pub fn lane(id: RecordId) -> Key {
    [LANES, id.as_bytes()].concat()
}

pub fn node(id: NodeId) -> Key {
    [NODES, id.as_bytes()].concat()
}

pub fn object(key: &str) -> Key {
    [OBJECTS, key.as_bytes()].concat()
}

pub fn schedule(name: &str) -> Key {
    [SCHEDULES, name.as_bytes()].concat()
}

pub fn sweep(node: NodeId) -> Key {
    [SWEEPS, node.as_bytes()].concat()
}

pub fn trash(id: RecordId) -> Key {
    [TRASH, id.as_bytes()].concat()
}

/// A key as an operator reads and types it, such as `object/films/one` or `group/<content>/4194304`.
pub fn name(key: &[u8]) -> String {
    let with_id = [ASSEMBLIES, CODES, GROUPS, HISTORY, INTENTS, JOBS, LANES, NODES, PARTS, SWEEPS, TRASH];
    let spelled = |prefix: &[u8]| {
        let (id, rest) = key.strip_prefix(prefix)?.split_at_checked(16)?;
        let number = rest.iter().fold(0_u64, |number, &byte| number << 8 | u64::from(byte));
        let suffix = if rest.is_empty() { String::new() } else { format!("/{number}") };
        Some(format!("{}{}{suffix}", prefix.escape_ascii(), RecordId::parse(id).ok()?))
    };
    let text = str::from_utf8(key).ok().filter(|text| !text.contains(char::is_control));
    with_id.into_iter().find_map(spelled).or(text.map(str::to_owned)).unwrap_or_else(|| key.escape_ascii().to_string())
}

/// The very next key.
pub fn successor(key: &[u8]) -> Key {
    [key, &[0]].concat()
}

/// Every key that starts with `prefix`.
pub fn under(prefix: &[u8]) -> Range<Key> {
    let end = match prefix.iter().rposition(|&byte| byte < 0xff) {
        Some(last) => [&prefix[..last], &[prefix[last] + 1]].concat(),
        None => vec![0xff],
    };
    prefix.to_vec()..end
}

/// The keys under `prefix` that come after `cursor`.
pub fn under_after(prefix: &[u8], cursor: &[u8]) -> Range<Key> {
    let all = under(prefix);
    all.start.max(successor(cursor)).min(all.end.clone())..all.end
}
