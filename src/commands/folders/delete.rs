//! Deletes every object under a prefix.

use anyhow::Result;
use restripe_client::{Error, ErrorKind, internal::Session};
use restripe_model::{Versioning, bucket_of};

use super::{
    batch::{Batch, Failure, sizes_under},
    summary::{Action, Outcome},
};
use crate::{commands::prefix::Reach, show};

pub async fn delete(client: &Session, prefix: &str, all_matches: bool, dry_run: bool, as_json: bool) -> Result<()> {
    // It is what a script passes when its variable is not set.
    if prefix.is_empty() {
        return Err(Error::invalid("an empty prefix would delete every object. Give the start of the keys").into());
    }
    if !all_matches {
        Reach::of(client, prefix).await?.check_now()?;
    }
    let batch = Batch::new(Action::Delete, dry_run, sizes_under(client, prefix)).await;
    let work = async |key: String, _| match if dry_run { client.head(&key).await } else { client.delete(&key).await } {
        Ok(object) => Ok(Outcome::Done { size_bytes: object.size_bytes }),
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(Outcome::Skipped("it was deleted meanwhile")),
        // An object whose record is damaged can be deleted, but not described.
        Err(error) if error.kind() == ErrorKind::Damaged && dry_run => Ok(Outcome::Done { size_bytes: 0 }),
        Err(error) => Err(Failure::judge(error)),
    };
    batch.run(client.keys(prefix), String::clone, work).await?.show(as_json)?;
    let is_kept =
        async |bucket: &str| client.bucket(bucket).await.is_ok_and(|own| own.versioning == Versioning::Enabled);
    if !as_json
        && let Some(bucket) = bucket_of(prefix)
        && is_kept(bucket).await
    {
        show::result(false, &(), |()| "The bucket keeps their versions. See `restripe ls --versions`.".to_owned())?;
    }
    Ok(())
}
