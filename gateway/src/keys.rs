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
    Key(Arc<AccessKey>),
}

impl Caller {
    pub fn secret(&self) -> &str {
        match self {
            Self::Owner { secret } => secret,
            Self::Key(key) => &key.secret,
        }
    }

    pub fn may(&self, right: Right, bucket: &str) -> bool {
        match self {
            Self::Owner { .. } => true,
            Self::Key(key) => key.rights.get(bucket).is_some_and(|&own| own >= right),
        }
    }

    pub fn require(&self, right: Right, bucket: &str) -> S3Result<()> {
        let verb = if right == Right::Read { "read" } else { "write to" };
        let denied = || s3_error!(AccessDenied, "this key may not {verb} the bucket {bucket}");
        self.may(right, bucket).then_some(()).ok_or_else(denied)
    }
}

pub struct Keys {
    client: Session,
    owner_id: String,
    owner_secret: Arc<str>,
    recent: Recent<AccessKey>,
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
        let key = self.recent.get(id, self.client.access_key(id)).await;
        key.map(Caller::Key).map_err(meaning(ErrorKind::NotFound, Code::InvalidAccessKeyId))
    }

    /// For a request whose body may have taken hours, in which its key may have been removed.
    pub async fn confirm(&self, caller: &Caller) -> S3Result<()> {
        let Caller::Key(key) = caller else { return Ok(()) };
        self.find(&key.id).await.map(drop)
    }
}
