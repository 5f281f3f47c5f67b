//! Makes, imports, changes, shows and removes the keys that S3 clients sign with.

use std::{collections::BTreeSet, path::Path};

use anyhow::Result;
use rand::distr::{Alphanumeric, SampleString};
use restripe_client::{Error, ErrorKind, internal::Session};
use restripe_model::{AccessKey, Bucket, Right, Secret, Versioning};
use serde_json::{Value, json};

use super::lifecycle::expiries_of_old_versions;
use crate::{
    args::{
        files::read_text,
        keys::{Action, Terms},
    },
    show::{self, Table, text},
    units::format::age,
};

/// As long as one of Amazon's. That is 238 bits.
const SECRET_LENGTH: usize = 40;

pub async fn run(client: &Session, action: Option<Action>, as_json: bool) -> Result<()> {
    match action.unwrap_or(Action::Ls) {
        Action::Create { name, terms } => {
            let (id, secret) =
                (AccessKey::new_id(&name, rand::random()), Alphanumeric.sample_string(&mut rand::rng(), SECRET_LENGTH));
            let (key, warnings) = add(client, name, id, secret.clone(), &terms).await?;
            let mut made = fields(&key);
            (made["secret_key"], made["warnings"]) = (json!(secret), json!(warnings));
            show::result(as_json, &made, |_| {
                let (name, id, warnings) = (text(&key.name), &key.id, show::safety::warnings(&warnings));
                format!(
                    "Made the key {name}: {}. Its secret is shown only now.{warnings}\n\nAWS_ACCESS_KEY_ID={id}\nAWS_SECRET_ACCESS_KEY={secret}",
                    summary(&key)
                )
            })
        }
        Action::Import { name, access_key, secret_file, terms } => {
            if std::env::var("RESTRIPE_S3_ACCESS_KEY").is_ok_and(|own| own.trim() == access_key.trim()) {
                return Err(Error::invalid("that is the gateway's own access key, which no grants would limit").into());
            }
            let secret = read_text(
                if secret_file == Path::new("-") { Path::new("/dev/stdin") } else { &secret_file },
                "the secret in",
            )?;
            let (key, warnings) = add(client, name, access_key.trim().to_owned(), secret, &terms).await?;
            report(as_json, "Imported", &key, &warnings)
        }
        Action::Update { name, terms } => {
            let (before, rights) = (find(client, &name).await?, terms.rights());
            let expires_ms = terms.expires.map_or(before.expires_ms, |own| own.0);
            let key = AccessKey { rights: rights.clone().unwrap_or(before.rights.clone()), expires_ms, ..before };
            let warnings = if rights.is_some() { warnings_for(client, &key).await? } else { Vec::new() };
            client.update_access_key(&key, rights.is_some(), terms.expires.is_some()).await?;
            report(as_json, "Changed", &key, &warnings)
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
            let key = &find(client, &name).await?;
            client.delete_access_key(&key.id).await?;
            show::result(as_json, &fields(key), |_| format!("Removed the key {}.", text(&key.name)))
        }
    }
}

async fn find(client: &Session, name: &str) -> Result<AccessKey> {
    let keys = client.access_keys().await?;
    let key = keys.iter().find(|key| key.name == name).or(keys.iter().find(|key| key.id == name));
    Ok(key.cloned().ok_or_else(|| Error::not_found(format!("there is no key {name:?}. See `restripe key ls`")))?)
}

/// Also returns its warnings.
async fn add(
    client: &Session,
    name: String,
    id: String,
    secret: String,
    terms: &Terms,
) -> Result<(AccessKey, Vec<String>)> {
    let (rights, expires_ms) = (terms.rights().unwrap_or_default(), terms.expires.and_then(|own| own.0));
    let key = AccessKey { name, id, secret: Secret::Plain(secret), rights, created_ms: 0, expires_ms };
    key.check()?;
    let warnings = warnings_for(client, &key).await?;
    client.create_access_key(&key).await?;
    if expires_ms.is_some() && find(client, &key.name).await?.expires_ms.is_none() {
        client.delete_access_key(&key.id).await?;
        return Err(Error::refused("the coordinator is too old to let a key expire. Upgrade it first").into());
    }
    Ok((key, warnings))
}

fn report(as_json: bool, verb: &str, key: &AccessKey, warnings: &[String]) -> Result<()> {
    let mut shown = fields(key);
    shown["warnings"] = json!(warnings);
    show::result(as_json, &shown, |_| {
        format!("{verb} the key {}: {}.{}", text(&key.name), summary(key), show::safety::warnings(warnings))
    })
}

fn summary(key: &AccessKey) -> String {
    let grants = [(Right::Read, "reads"), (Right::Append, "appends to"), (Right::Write, "writes")]
        .into_iter()
        .filter_map(|(right, verb)| {
            Some(key.places_with(right))
                .filter(|own| !own.is_empty())
                .map(|own| format!("{verb} {}", text(&own.join(", "))))
        });
    let grants =
        Some(Vec::from_iter(grants).join("; ")).filter(|own| !own.is_empty()).unwrap_or("has no grants".to_owned());
    format!("it {grants}{}", key.expires_ms.map(|ms| format!(", until {}", show::time(ms))).unwrap_or_default())
}

async fn warnings_for(client: &Session, key: &AccessKey) -> Result<Vec<String>> {
    let (places, mut warnings) = (key.places_with(Right::Append), Vec::new());
    for bucket in BTreeSet::from_iter(places.iter().filter_map(|place| place.split('/').next())) {
        warnings.extend(limits_of_protection(client, key, bucket).await?);
    }
    Ok(warnings)
}

/// What the owner of a key that may only add to a bucket might not expect.
async fn limits_of_protection(client: &Session, key: &AccessKey, bucket: &str) -> Result<Vec<String>> {
    let found = match client.bucket(bucket).await {
        Err(error) if error.kind() == ErrorKind::NotFound => Bucket::named(bucket),
        found => found?,
    };
    let mut warnings = Vec::new();
    if found.versioning != Versioning::Enabled {
        warnings.push(format!(
            "until versioning is enabled on {bucket}, this key cannot overwrite or delete there, which backup programs need to"
        ));
    }
    if let actions @ [_, ..] = &restripe_gateway::destructive_actions(found, key)[..] {
        let actions = actions.join(", ");
        warnings.push(format!("the policy of {bucket} may let this key destroy old versions, as it allows {actions}"));
    }
    for (name, after_seconds) in expiries_of_old_versions(client, bucket).await? {
        let age = age(after_seconds);
        warnings.push(format!("the rule {name:?} expires old versions in {bucket}, so what this key overwrites or deletes can be got back for only {age}"));
    }
    Ok(warnings)
}

fn fields(key: &AccessKey) -> Value {
    let [read, append, write] = [Right::Read, Right::Append, Right::Write].map(|right| key.places_with(right));
    json!({"name": key.name, "access_key": key.id, "read": read, "append": append, "write": write, "expires_ms": key.expires_ms})
}

fn describe(keys: &[AccessKey]) -> String {
    let mut table = Table::new(&["NAME", "ACCESS KEY", "MADE", "EXPIRES", "READS", "APPENDS", "WRITES"]);
    for key in keys {
        let [reads, appends, writes] =
            [Right::Read, Right::Append, Right::Write].map(|right| text(&key.places_with(right).join(", ")));
        table.row([
            text(&key.name),
            key.id.clone(),
            show::time(key.created_ms),
            key.expires_ms.map_or("-".to_owned(), show::time),
            reads,
            appends,
            writes,
        ]);
    }
    if keys.is_empty() { "No keys.".to_owned() } else { table.to_string() }
}
