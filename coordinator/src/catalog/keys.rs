//! The catalog's tables, and how their keys are spelled. docs/formats.md lists them.

use restripe_codes::Code;
use restripe_common::Result;
use restripe_model::{AccessKey, Content, ContentId, Group, InlinePack, Object, PartId, RecordId, RuleSet, Upload};
use restripe_proto::v1;
use sha2::{Digest, Sha256};

use super::{
    key::{Key, Table},
    schema::{ClusterRecord, Intent, NodeRecord, Record, Trash},
};

/// What becomes of a table's records in copies, backups and restores.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Role {
    /// Users change these by name, and are told of no change before it has been copied.
    Named,
    Lasting,
    /// These would be wrong by the time of a restore, which leaves them out.
    Passing,
    /// These belong to the store that they are in, and are never copied.
    Local,
}

/// What follows the prefix in a key.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Spelling {
    Text,
    /// Sixteen bytes, and perhaps a number.
    Id,
}

struct Kind {
    prefix: &'static [u8],
    spelling: Spelling,
    role: Role,
    check: fn(&[u8]) -> Result<()>,
}

macro_rules! tables {
    ($($name:ident: $record:ty = $prefix:expr, $spelling:ident, $role:ident;)*) => {
        $(pub const $name: Table<$record> = Table::new($prefix);)*

        const KINDS: &[Kind] = &[$(Kind {
            prefix: $prefix,
            spelling: Spelling::$spelling,
            role: Role::$role,
            check: |body| <$record as Record>::from_bytes(body).map(drop),
        }),*];
    };
}

tables! {
    OBJECTS: Object = b"object/", Text, Named;
    GROUPS: Group = b"group/", Id, Lasting;
    ACCESS_KEYS: AccessKey = b"s3/key/", Text, Named;
    ASSEMBLIES: v1::AssembleRequest = b"multipart/assembly/", Id, Lasting;
    BUCKETS: v1::Bucket = b"s3/bucket/", Text, Named;
    CLUSTER: ClusterRecord = b"cluster", Text, Lasting;
    CODES: Code = b"code/", Id, Lasting;
    CONTENTS: Content = b"content/", Id, Lasting;
    DEPARTURES: v1::Departure = b"departure/", Id, Lasting;
    FILLING: v1::Filling = b"filling/", Id, Lasting;
    HEAD: v1::Lane = b"head", Text, Local;
    HISTORY: v1::Job = b"history/", Id, Passing;
    HOLDS: v1::Hold = b"hold/", Text, Passing;
    INLINE: InlinePack = b"inline/", Id, Lasting;
    INTENTS: Intent = b"intent/", Id, Lasting;
    JOBS: v1::Job = b"job/", Id, Passing;
    LANES: v1::Lane = b"lane/", Id, Local;
    MEMBERS: v1::PackMembers = b"members/", Id, Lasting;
    NODES: NodeRecord = b"node/", Id, Lasting;
    OLD_PACKS: Object = b"pack/", Id, Lasting;
    PART_LISTS: v1::PartList = b"s3/parts/", Id, Lasting;
    PARTS: Object = PartId::KEY_PREFIX, Id, Named;
    RECEIPTS: v1::Receipt = b"receipt/", Id, Passing;
    RULES: RuleSet = b"rules/", Text, Named;
    SCHEDULES: v1::Schedule = b"schedule/", Text, Passing;
    SWEEPS: v1::Sweep = b"sweep/", Id, Lasting;
    TRASH: Trash = b"trash/", Id, Lasting;
    UPLOADS: Upload = b"multipart/upload/", Text, Named;
}

fn kind_of(key: &[u8]) -> Option<&'static Kind> {
    KINDS.iter().find(|kind| key.starts_with(kind.prefix))
}

fn has_role(key: &[u8], role: Role) -> bool {
    kind_of(key).is_some_and(|kind| kind.role == role)
}

pub fn is_in_a_table(key: &[u8]) -> bool {
    kind_of(key).is_some()
}

pub fn is_named(key: &[u8]) -> bool {
    has_role(key, Role::Named)
}

pub fn is_copied(key: &[u8]) -> bool {
    !has_role(key, Role::Local)
}

pub fn is_restored(key: &[u8]) -> bool {
    is_copied(key) && !has_role(key, Role::Passing)
}

/// Fails unless `body` is a record of the table that `key` is in.
pub(super) fn check_body(key: &[u8], body: &[u8]) -> Result<()> {
    kind_of(key).map_or(Ok(()), |kind| (kind.check)(body))
}

pub fn cluster() -> Key<ClusterRecord> {
    CLUSTER.key("")
}

/// On a shared engine every transaction rewrites this.
pub fn head() -> Key<v1::Lane> {
    HEAD.key("")
}

/// Groups are keyed by where they end, so that the first key after an offset is the group that holds it.
pub fn group(content: ContentId, end: u64) -> Key<Group> {
    GROUPS.key([content.as_ref(), &end.to_be_bytes()].concat())
}

pub fn content_of_group(key: &[u8]) -> Result<ContentId> {
    ContentId::parse(key.get(GROUPS.prefix.len()..GROUPS.prefix.len() + 16).unwrap_or_default())
}

/// The content, if this is the key of its own record, of one of its groups, or of a pack's record.
pub fn content_of(key: &[u8]) -> Option<ContentId> {
    let own = key.strip_prefix(CONTENTS.prefix).and_then(|id| ContentId::parse(id).ok());
    own.or(content_of_group(key).ok().filter(|_| GROUPS.holds(key))).or(pack_of(key))
}

pub fn departure(pack: ContentId, key: &str) -> Key<v1::Departure> {
    DEPARTURES.key([pack.as_ref(), &Sha256::digest(key)[..8]].concat())
}

pub fn pack_departed_from(key: &[u8]) -> ContentId {
    key.get(DEPARTURES.prefix.len()..DEPARTURES.prefix.len() + 16)
        .and_then(|id| ContentId::parse(id).ok())
        .unwrap_or_default()
}

pub fn hold(content: ContentId, id: RecordId) -> Key<v1::Hold> {
    HOLDS.key([content.as_ref(), id.as_ref()].concat())
}

pub fn part(part: PartId) -> Key<Object> {
    Key::of_stored(part.to_key())
}

/// The record that a put makes.
pub fn version(key: &str, of_upload: Option<PartId>) -> Key<Object> {
    of_upload.map_or_else(|| OBJECTS.key(key), part)
}

/// The pack, if this is the key of a record that only a pack has.
pub fn pack_of(key: &[u8]) -> Option<ContentId> {
    let id = [MEMBERS.prefix, FILLING.prefix, INLINE.prefix].into_iter().find_map(|prefix| key.strip_prefix(prefix));
    ContentId::parse(id?).ok()
}

pub fn upload(key: &str, id: ContentId) -> Key<Upload> {
    UPLOADS.key([key.as_bytes(), &[0], id.as_ref()].concat())
}

/// A key as an operator reads and types it, such as `object/films/one` or `group/<content>/4194304`.
pub fn name(key: &[u8]) -> String {
    let spelled = |kind: &Kind| {
        let (prefix, (id, rest)) = (kind.prefix.escape_ascii(), key[kind.prefix.len()..].split_at_checked(16)?);
        let number = rest.iter().fold(0_u64, |number, &byte| number << 8 | u64::from(byte));
        let suffix = if rest.is_empty() { String::new() } else { format!("/{number}") };
        Some(format!("{prefix}{}{suffix}", RecordId::parse(id).ok()?))
    };
    let text = str::from_utf8(key).ok().filter(|text| !text.contains(char::is_control));
    let with_id = kind_of(key).filter(|kind| kind.spelling == Spelling::Id).and_then(spelled);
    with_id.or(text.map(str::to_owned)).unwrap_or_else(|| key.escape_ascii().to_string())
}
