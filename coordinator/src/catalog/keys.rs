//! The catalog's tables, and how their keys are spelled. docs/formats.md lists them.

use restripe_codes::Code;
use restripe_common::Result;
use restripe_model::{
    AccessKey, Bucket, Content, ContentId, Group, InlinePack, Object, PartId, RecordId, RuleSet, Upload, VersionId,
    VersionName,
};
use restripe_proto::v1;
use sha2::{Digest, Sha256};

use super::{
    key::{Key, KeyRange, Table},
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
    BUCKETS: Bucket = b"s3/bucket/", Text, Named;
    BUCKET_TWINS: Bucket = b"s3/twin/", Text, Named;
    CLOCK: v1::Clock = b"clock", Text, Lasting;
    CLUSTER: ClusterRecord = b"cluster", Text, Lasting;
    CODES: Code = b"code/", Id, Lasting;
    CONTENTS: Content = b"content/", Id, Lasting;
    DEPARTURES: v1::Departure = b"departure/", Id, Lasting;
    FILLING: v1::Filling = b"filling/", Id, Lasting;
    HEAD: v1::Lane = b"head", Text, Local;
    HISTORY: v1::Job = b"history/", Id, Passing;
    HOLDS: v1::Hold = b"hold/", Text, Passing;
    IMPORTED_KEYS: v1::AccessKey = b"s3/imported/", Text, Named;
    INLINE: InlinePack = b"inline/", Id, Lasting;
    INTENTS: Intent = b"intent/", Id, Lasting;
    JOBS: v1::Job = b"job/", Id, Passing;
    KNOWN_KEYS: v1::KnownKey = b"encryption-key/", Id, Named;
    LANES: v1::Lane = b"lane/", Id, Local;
    MEMBERS: v1::PackMembers = b"members/", Id, Lasting;
    NODES: NodeRecord = b"node/", Id, Lasting;
    OLD_PACKS: Object = b"pack/", Id, Lasting;
    PART_LISTS: v1::PartList = b"s3/parts/", Id, Lasting;
    PARTS: Object = PartId::KEY_PREFIX, Id, Named;
    RECEIPTS: v1::Receipt = b"receipt/", Id, Passing;
    RULES: RuleSet = b"rules/", Text, Named;
    SCHEDULES: v1::Schedule = b"schedule/", Text, Passing;
    SHARES: v1::Share = b"share/", Id, Lasting;
    SWEEPS: v1::Sweep = b"sweep/", Id, Lasting;
    TRASH: Trash = b"trash/", Id, Lasting;
    UPLOADS: Upload = b"multipart/upload/", Text, Named;
    USAGE: v1::Usage = b"usage/", Text, Lasting;
    VERSIONS: Object = b"version/", Text, Named;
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

/// On etcd every transaction rewrites this.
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

/// A short name for a version within a content.
fn within(content: ContentId, VersionName { key, id }: &VersionName) -> Vec<u8> {
    [content.as_ref(), &Sha256::new().chain_update(key).chain_update(id.to_vec()).finalize()[..8]].concat()
}

pub fn departure(pack: ContentId, member: &VersionName) -> Key<v1::Departure> {
    DEPARTURES.key(within(pack, member))
}

pub fn share(content: ContentId, origin: &VersionName) -> Key<v1::Share> {
    SHARES.key(within(content, origin))
}

/// The content that a departure or a share is in.
pub fn content_around(key: &[u8]) -> Option<ContentId> {
    let rest = [DEPARTURES.prefix, SHARES.prefix].into_iter().find_map(|prefix| key.strip_prefix(prefix))?;
    ContentId::parse(rest.get(..16)?).ok()
}

/// A zero byte ends a key among [`VERSIONS`], which keeps the keys in order. So 0xff follows each zero inside one.
fn escaped(key: &[u8]) -> Vec<u8> {
    Vec::from_iter(key.split(|&byte| byte == 0)).join(&[0, 0xff][..])
}

/// The delete marker that is a key's latest version.
pub fn marker(key: impl AsRef<[u8]>) -> Key<Object> {
    VERSIONS.key([&escaped(key.as_ref())[..], &[0]].concat())
}

/// The id's bits are inverted, so that the newest comes first.
pub fn noncurrent(key: impl AsRef<[u8]>, id: VersionId) -> Key<Object> {
    Key::of_stored([&marker(key), format!("{:032x}", !id.to_number()).as_bytes()].concat())
}

pub fn noncurrent_of(key: &str) -> KeyRange<Object> {
    VERSIONS.all().after(&marker(key)).through(&noncurrent(key, VersionId::default()))
}

/// The markers and noncurrent versions of the keys that start with `prefix`.
pub fn versions_under(prefix: &str) -> KeyRange<Object> {
    VERSIONS.under(escaped(prefix.as_bytes()))
}

/// Where a version belongs.
pub fn record_of(Object { key, version, .. }: &Object) -> Key<Object> {
    match (version.is_latest(), version.is_marker) {
        (true, false) => OBJECTS.key(key),
        (true, true) => marker(key),
        (false, _) => noncurrent(key, version.id),
    }
}

/// If this is the record of a version: its key, and its id unless it is the latest.
pub fn version_in(record: &[u8]) -> Option<(String, Option<VersionId>)> {
    if let Some(key) = record.strip_prefix(OBJECTS.prefix) {
        return Some((String::from_utf8_lossy(key).into(), None));
    }
    let rest = record.strip_prefix(VERSIONS.prefix)?;
    let (key, digits) = rest.split_at(rest.iter().rposition(|&byte| byte == 0)?);
    let id = match &digits[1..] {
        [] => None,
        digits => Some(VersionId::from_number(!u128::from_str_radix(str::from_utf8(digits).ok()?, 16).ok()?)),
    };
    Some((String::from_utf8_lossy(&Vec::from_iter(key.iter().copied().filter(|&byte| byte != 0xff))).into(), id))
}

/// The record by which `status` names a version that has none.
pub fn presumed_record(VersionName { key, id }: &VersionName) -> Key<Object> {
    if id.is_unversioned() { OBJECTS.key(key) } else { noncurrent(key, *id) }
}

pub fn hold(content: ContentId, id: RecordId) -> Key<v1::Hold> {
    HOLDS.key([content.as_ref(), id.as_ref()].concat())
}

pub fn part(part: PartId) -> Key<Object> {
    Key::of_stored(part.to_key())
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
    let version = version_in(key).filter(|_| VERSIONS.holds(key));
    let version = version.map(|(key, id)| format!("version/{key}@{}", id.map_or("latest".into(), |id| id.to_string())));
    let key = version.as_ref().map_or(key, String::as_bytes);
    let text = str::from_utf8(key).ok().filter(|text| !text.contains(char::is_control));
    let with_id = kind_of(key).filter(|kind| kind.spelling == Spelling::Id).and_then(spelled);
    with_id.or(text.map(str::to_owned)).unwrap_or_else(|| key.escape_ascii().to_string())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn versions_are_filed_by_key_and_then_from_the_newest() {
        let ids = [None, Some(VersionId::from_number(u128::MAX - 1)), Some(VersionId::default())];
        let names = Vec::from_iter(
            ["a", "a\0", "a\0\0", "a\0b", "a\u{1}", "ab"].into_iter().flat_map(|key| ids.map(|id| (key, id))),
        );
        let record = |&(key, id): &(&str, Option<VersionId>)| id.map_or(marker(key), |id| noncurrent(key, id)).to_vec();
        assert!(names.iter().map(record).is_sorted_by(|a, b| a < b));
        for name @ &(key, id) in &names {
            assert_eq!(version_in(&record(name)), Some((key.to_owned(), id)));
            for &(other, _) in &names {
                assert_eq!(versions_under(other).raw.contains(&record(name)), key.starts_with(other));
                assert_eq!(noncurrent_of(other).raw.contains(&record(name)), key == other && id.is_some());
            }
        }
    }
}
