//! Who a request comes from, and what they may do.

use std::sync::Arc;

use restripe_client::internal::Session;
use restripe_common::ErrorKind;
use restripe_model::{AccessKey, Right};

use crate::{
    errors::{Code, S3Result, meaning, s3_error},
    recent::Recent,
};

#[derive(Clone)]
pub enum Caller {
    /// Has the pair that the gateway was started with, and may do anything.
    Owner {
        secret: Arc<str>,
    },
    Key(Arc<OpenedKey>),
}

/// A key, and its secret in the plain.
pub struct OpenedKey(AccessKey, String);

impl Caller {
    pub fn secret(&self) -> &str {
        match self {
            Self::Owner { secret } => secret,
            Self::Key(key) => &key.1,
        }
    }

    /// None for the owner.
    pub fn key_id(&self) -> Option<&str> {
        if let Self::Key(key) = self { Some(&key.0.id) } else { None }
    }

    pub fn may(&self, right: Right, bucket: &str) -> bool {
        match self {
            Self::Owner { .. } => true,
            Self::Key(key) => key.0.rights.get(bucket).is_some_and(|&own| own >= right),
        }
    }

    pub fn require(&self, right: Right, bucket: &str) -> S3Result<()> {
        let denied = || match right {
            Right::Read => s3_error!(AccessDenied, "this key may not read the bucket {bucket}"),
            _ if self.may(Right::Append, bucket) => {
                s3_error!(AccessDenied, "this key may only add to the bucket {bucket}")
            }
            _ => s3_error!(AccessDenied, "this key may not write to the bucket {bucket}"),
        };
        self.may(right, bucket).then_some(()).ok_or_else(denied)
    }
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
        AccessKey::slot_of_id(id).ok_or_else(|| s3_error!(InvalidAccessKeyId, "there is no such key"))?;
        let open = async {
            let key = self.client.access_key(id).await?;
            key.plain_secret(self.client.keyring()).map(|secret| OpenedKey(key, secret))
        };
        let key = self.recent.get(id, open).await;
        key.map(Caller::Key).map_err(meaning(ErrorKind::NotFound, Code::InvalidAccessKeyId))
    }

    /// For a request whose body may have taken hours, in which its key may have been removed.
    pub async fn confirm(&self, caller: &Caller) -> S3Result<()> {
        let Some(id) = caller.key_id() else { return Ok(()) };
        self.find(id).await.map(drop)
    }
}
