//! The catalog's tables, and how their keys are spelled. docs/formats.md lists them.

use restripe_codes::Code;
use restripe_common::Result;
use restripe_model::{AccessKey, ContentId, Group, Object, Owner, PartId, RecordId, RuleSet, Upload};
use restripe_proto::v1;

use super::{
    key::{Key, Table},
    schema::{ClusterRecord, Intent, NodeRecord, Trash},
};

/// By name.
pub const OBJECTS: Table<Object> = Table::new(b"object/");
pub const ACCESS_KEYS: Table<AccessKey> = Table::new(b"s3/key/");
pub const BUCKETS: Table<v1::Bucket> = Table::new(b"s3/bucket/");
pub const RULES: Table<RuleSet> = Table::new(b"rules/");
pub const SCHEDULES: Table<v1::Schedule> = Table::new(b"schedule/");
/// By id.
pub const ASSEMBLIES: Table<v1::AssembleRequest> = Table::new(b"multipart/assembly/");
pub const CODES: Table<Code> = Table::new(b"code/");
pub const FILLING: Table<v1::Filling> = Table::new(b"filling/");
pub const HISTORY: Table<v1::Job> = Table::new(b"history/");
pub const INTENTS: Table<Intent> = Table::new(b"intent/");
pub const JOBS: Table<v1::Job> = Table::new(b"job/");
pub const LANES: Table<v1::Lane> = Table::new(b"lane/");
pub const MEMBERS: Table<v1::PackMembers> = Table::new(b"members/");
pub const NODES: Table<NodeRecord> = Table::new(b"node/");
pub const PACKS: Table<Object> = Table::new(b"pack/");
pub const PART_LISTS: Table<v1::PartList> = Table::new(b"s3/parts/");
pub const SWEEPS: Table<v1::Sweep> = Table::new(b"sweep/");
pub const TRASH: Table<Trash> = Table::new(b"trash/");
/// By the functions below.
pub const CLUSTER: Table<ClusterRecord> = Table::new(b"cluster");
pub const GROUPS: Table<Group> = Table::new(b"group/");
pub const HOLDS: Table<v1::Hold> = Table::new(b"hold/");
pub const PARTS: Table<Object> = Table::new(PartId::KEY_PREFIX);
pub const UPLOADS: Table<Upload> = Table::new(b"multipart/upload/");

pub fn cluster() -> Key<ClusterRecord> {
    CLUSTER.key("")
}

/// Groups are keyed by where they end, so that the first key after an offset is the group that holds it.
pub fn group(content: ContentId, end: u64) -> Key<Group> {
    GROUPS.key([content.as_ref(), &end.to_be_bytes()].concat())
}

pub fn content_of_group(key: &[u8]) -> Result<ContentId> {
    ContentId::parse(key.get(GROUPS.prefix.len()..GROUPS.prefix.len() + 16).unwrap_or_default())
}

pub fn hold(content: ContentId, id: RecordId) -> Key<v1::Hold> {
    HOLDS.key([content.as_ref(), id.as_ref()].concat())
}

pub fn part(part: PartId) -> Key<Object> {
    Key::of_stored(part.to_key())
}

/// The record that owns a content once its put has been committed.
pub fn owner(content: ContentId, key: &str, owner: Owner) -> Key<Object> {
    match owner {
        Owner::Object => OBJECTS.key(key),
        Owner::Part(id) => part(id),
        Owner::NewPack | Owner::GatheredPack => PACKS.key(content),
    }
}

/// The pack, if this is the key of one of a pack's own records.
pub fn pack_of(key: &[u8]) -> Option<ContentId> {
    let id = [PACKS.prefix, MEMBERS.prefix, FILLING.prefix].into_iter().find_map(|prefix| key.strip_prefix(prefix));
    ContentId::parse(id?).ok()
}

pub fn upload(key: &str, id: ContentId) -> Key<Upload> {
    UPLOADS.key([key.as_bytes(), &[0], id.as_ref()].concat())
}

/// A key as an operator reads and types it, such as `object/films/one` or `group/<content>/4194304`.
pub fn name(key: &[u8]) -> String {
    let with_id = "code/ filling/ group/ history/ intent/ job/ lane/ members/ multipart/assembly/ multipart/part/ node/ \
        pack/ s3/parts/ sweep/ trash/";
    let spelled = |prefix: &str| {
        let (id, rest) = key.strip_prefix(prefix.as_bytes())?.split_at_checked(16)?;
        let number = rest.iter().fold(0_u64, |number, &byte| number << 8 | u64::from(byte));
        let suffix = if rest.is_empty() { String::new() } else { format!("/{number}") };
        Some(format!("{prefix}{}{suffix}", RecordId::parse(id).ok()?))
    };
    let text = str::from_utf8(key).ok().filter(|text| !text.contains(char::is_control));
    with_id.split(' ').find_map(spelled).or(text.map(str::to_owned)).unwrap_or_else(|| key.escape_ascii().to_string())
}
