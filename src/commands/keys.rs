//! Makes, shows and removes the keys that S3 clients sign with.

use anyhow::Result;
use rand::distr::{Alphanumeric, SampleString};
use restripe_client::{Error, internal::Session};
use restripe_model::{AccessKey, Right};
use serde_json::{Value, json};

use crate::{
    args::keys::Action,
    show::{self, Table, text},
};

/// As long as one of Amazon's. That is 238 bits.
const SECRET_LENGTH: usize = 40;

pub async fn run(client: &Session, action: Option<Action>, as_json: bool) -> Result<()> {
    match action.unwrap_or(Action::Ls) {
        Action::Create { name, read, write } => {
            let reads = read.into_iter().map(|bucket| (bucket, Right::Read));
            let rights = reads.chain(write.into_iter().map(|bucket| (bucket, Right::Write))).collect();
            let (id, secret) =
                (AccessKey::new_id(&name, rand::random()), Alphanumeric.sample_string(&mut rand::rng(), SECRET_LENGTH));
            let key = AccessKey { name, id, secret, rights, created_ms: 0 };
            key.check()?;
            client.create_access_key(&key).await?;
            let mut made = fields(&key);
            made["secret_key"] = json!(key.secret);
            show::result(as_json, &made, |_| {
                let (name, AccessKey { id, secret, .. }) = (text(&key.name), &key);
                format!(
                    "Made the key {name}. Its secret is shown only now.\n\nAWS_ACCESS_KEY_ID={id}\nAWS_SECRET_ACCESS_KEY={secret}"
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

fn fields(key: &AccessKey) -> Value {
    let (read, write) = (key.buckets_with(Right::Read), key.buckets_with(Right::Write));
    json!({"name": key.name, "access_key": key.id, "read": read, "write": write})
}

fn describe(keys: &[AccessKey]) -> String {
    let mut table = Table::new(&["NAME", "ACCESS KEY", "MADE", "READS", "WRITES"]);
    for key in keys {
        let [reads, writes] = [Right::Read, Right::Write].map(|right| text(&key.buckets_with(right).join(", ")));
        table.row([text(&key.name), key.id.clone(), show::time(key.created_ms), reads, writes]);
    }
    if keys.is_empty() { "No keys.".to_owned() } else { table.to_string() }
}
