//! Makes, shows and removes the keys that S3 clients sign with.

use anyhow::Result;
use rand::distr::{Alphanumeric, SampleString};
use restripe_client::{Error, ErrorKind, internal::Session};
use restripe_model::{AccessKey, Right, Secret, Versioning};
use serde_json::{Value, json};

use super::lifecycle::expiries_of_old_versions;
use crate::{
    args::keys::Action,
    show::{self, Table, text},
    units::format::age,
};

/// As long as one of Amazon's. That is 238 bits.
const SECRET_LENGTH: usize = 40;

pub async fn run(client: &Session, action: Option<Action>, as_json: bool) -> Result<()> {
    match action.unwrap_or(Action::Ls) {
        Action::Create { name, read, append, write } => {
            let (id, secret) =
                (AccessKey::new_id(&name, rand::random()), Alphanumeric.sample_string(&mut rand::rng(), SECRET_LENGTH));
            let rights = AccessKey::rights_from(read, append, write);
            let key = AccessKey { name, id, secret: Secret::Plain(secret.clone()), rights, created_ms: 0 };
            key.check()?;
            let mut warnings = Vec::new();
            for bucket in key.buckets_with(Right::Append) {
                warnings.extend(limits_of_protection(client, &bucket).await?);
            }
            client.create_access_key(&key).await?;
            let mut made = fields(&key);
            (made["secret_key"], made["warnings"]) = (json!(secret), json!(warnings));
            show::result(as_json, &made, |_| {
                let (name, id, warnings) = (text(&key.name), &key.id, show::safety::warnings(&warnings));
                format!(
                    "Made the key {name}. Its secret is shown only now.{warnings}\n\nAWS_ACCESS_KEY_ID={id}\nAWS_SECRET_ACCESS_KEY={secret}"
                )
            })
        }
        Action::Ls => {
            let mut keys = client.access_keys().await?;
            keys.sort_by(|a, b| a.name.cmp(&b.name));
            let dated = |key: &AccessKey| {
                let mut listed = fields(key);
                listed["created_ms"] = json!(key.created_ms);
                listed
            };
            show::result(as_json, &json!({"keys": Vec::from_iter(keys.iter().map(dated))}), |_| describe(&keys))
        }
        Action::Rm { name } => {
            let keys = client.access_keys().await?;
            let key = keys.iter().find(|key| key.name == name).or(keys.iter().find(|key| key.id == name));
            let key =
                key.ok_or_else(|| Error::not_found(format!("there is no key {name:?}. See `restripe key ls`")))?;
            client.delete_access_key(&key.id).await?;
            show::result(as_json, &fields(key), |_| format!("Removed the key {}.", text(&key.name)))
        }
    }
}

/// What the owner of a key that may only add to a bucket might not expect.
async fn limits_of_protection(client: &Session, bucket: &str) -> Result<Vec<String>> {
    let mut warnings = Vec::new();
    match client.bucket(bucket).await {
        Ok(found) if found.versioning == Versioning::Enabled => {}
        Err(error) if error.kind() != ErrorKind::NotFound => return Err(error.into()),
        _ => warnings.push(format!(
            "until versioning is enabled on {bucket}, this key cannot overwrite or delete there, which backup programs need to"
        )),
    }
    for (name, after_seconds) in expiries_of_old_versions(client, bucket).await? {
        let age = age(after_seconds);
        warnings.push(format!("the rule {name:?} expires old versions in {bucket}, so what this key overwrites or deletes can be got back for only {age}"));
    }
    Ok(warnings)
}

fn fields(key: &AccessKey) -> Value {
    let [read, append, write] = [Right::Read, Right::Append, Right::Write].map(|right| key.buckets_with(right));
    json!({"name": key.name, "access_key": key.id, "read": read, "append": append, "write": write})
}

fn describe(keys: &[AccessKey]) -> String {
    let mut table = Table::new(&["NAME", "ACCESS KEY", "MADE", "READS", "APPENDS", "WRITES"]);
    for key in keys {
        let [reads, appends, writes] =
            [Right::Read, Right::Append, Right::Write].map(|right| text(&key.buckets_with(right).join(", ")));
        table.row([text(&key.name), key.id.clone(), show::time(key.created_ms), reads, appends, writes]);
    }
    if keys.is_empty() { "No keys.".to_owned() } else { table.to_string() }
}
