//! Who a request comes from.

use std::sync::Arc;

use restripe_client::internal::Session;
use restripe_common::ErrorKind;
use restripe_model::AccessKey;

use crate::{
    access::Who,
    dates,
    errors::{Code, S3Error, S3Result, meaning, s3_error},
    recent::Recent,
};

#[derive(Clone)]
pub enum Caller {
    Anonymous,
    /// Has the pair that the gateway was started with.
    Owner {
        secret: Arc<str>,
    },
    Key(Arc<OpenedKey>),
}

/// A key, and its secret in the plain.
pub struct OpenedKey(AccessKey, String);

impl Caller {
    /// Of one that [`Keys::find`] has given.
    pub fn secret(&self) -> &str {
        match self {
            Self::Anonymous => unreachable!("no signature names this caller"),
            Self::Owner { secret } => secret,
            Self::Key(key) => &key.1,
        }
    }

    pub fn key_id(&self) -> Option<&str> {
        if let Self::Key(key) = self { Some(&key.0.id) } else { None }
    }

    pub fn who(&self) -> Who<'_> {
        match self {
            Self::Anonymous => Who::Anonymous,
            Self::Owner { .. } => Who::Owner,
            Self::Key(key) => Who::Key(&key.0),
        }
    }

    /// As the audit log has it.
    pub fn name(&self) -> Option<String> {
        match self.who() {
            Who::Anonymous => None,
            Who::Owner => Some(AccessKey::OWNER_NAME.to_owned()),
            Who::Key(key) => Some(key.name.clone()),
        }
    }
}

fn no_such_key() -> S3Error {
    s3_error!(InvalidAccessKeyId, "there is no such key")
}

pub struct Keys {
    client: Session,
    owner_id: String,
    owner_secret: Arc<str>,
    recent: Recent<OpenedKey>,
}

impl Keys {
    pub fn new(client: Session, owner_id: String, owner_secret: &str) -> Self {
        Self { client, owner_id, owner_secret: owner_secret.into(), recent: Recent::default() }
    }

    pub async fn find(&self, id: &str) -> S3Result<Caller> {
        if id == self.owner_id {
            return Ok(Caller::Owner { secret: self.owner_secret.clone() });
        }
        AccessKey::is_id(id).then_some(()).ok_or_else(no_such_key)?;
        let open = async {
            let key = self.client.access_key(id).await?;
            key.plain_secret(self.client.keyring()).map(|secret| OpenedKey(key, secret))
        };
        let key = self.recent.get(id, open).await.map_err(meaning(ErrorKind::NotFound, Code::InvalidAccessKeyId))?;
        match key.0.expires_ms.is_some_and(|expires_ms| expires_ms <= dates::now_ms() as u64) {
            true => Err(s3_error!(InvalidAccessKeyId, "the key has expired")),
            false => Ok(Caller::Key(key)),
        }
    }

    /// The same caller, with the grants that its key has now.
    pub async fn refresh(&self, caller: Caller) -> S3Result<Caller> {
        let Some(id) = caller.key_id() else { return Ok(caller) };
        // An id can be imported again, with another secret.
        Some(self.find(id).await?).filter(|now| now.secret() == caller.secret()).ok_or_else(no_such_key)
    }
}
