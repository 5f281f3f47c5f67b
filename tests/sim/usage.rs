//! The buckets' counts, against what the catalog really holds.

use restripe_model::{Object, bucket_of, limits};
use restripe_proto::v1;

use crate::{
    inspector::{is_served, records},
    machine::{Verdict, World},
    user::ensure,
};

/// They are right after every transaction, unless a recount is due or a record has rotted.
pub fn check(world: &World) -> Verdict {
    let is_counted = records::<v1::Schedule>(world, b"schedule/usage").pop().is_some_and(|mark| mark.last_ms > 0);
    if !is_counted || !is_served(world) || world.model.lock().has_hidden() {
        return Ok(());
    }
    let [current, noncurrent, uploads, parts] =
        [&b"object/"[..], b"version/", b"multipart/upload/", b"multipart/part/"].map(|table| {
            let all = records(world, table).into_iter().map(|own| Object::parse(own).unwrap());
            let counted =
                all.filter(|own| !own.version.is_marker && bucket_of(&own.key).is_some_and(limits::is_s3_bucket));
            counted.fold((0, 0), |(count, bytes), own| (count + 1, bytes + own.plain_bytes() as i64))
        });
    let changes = records::<v1::Usage>(world, b"usage/");
    let sum = |field: fn(&v1::Usage) -> i64| changes.iter().map(field).sum::<i64>();
    let counts = [
        (sum(|own| own.objects), sum(|own| own.object_bytes)),
        (sum(|own| own.noncurrent_versions), sum(|own| own.noncurrent_bytes)),
        (sum(|own| own.uploads), sum(|own| own.upload_bytes)),
    ];
    let truth = [current, noncurrent, (uploads.0, parts.1)];
    ensure(counts == truth, format!("the buckets are counted as {counts:?}, and hold {truth:?}"))
}
