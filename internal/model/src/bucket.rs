//! Buckets, and the settings that decide what a write to one does.

use std::sync::Arc;

use prost::Message;
use restripe_common::{Error, Reason, Result};
use restripe_proto::v1::{
    self,
    configure_bucket_request::{Block, Quota, Setting},
};
pub use v1::Versioning;

use crate::{Lock, LockMode, Moment, Retention, limits, tags::Tags};

const DAY_MS: u64 = 24 * 3600 * 1000;
/// As in S3.
const MAX_YEARS: u32 = 100;
const MAX_DAYS: u32 = 36_500;

/// The name of a key's bucket. None if it has no slash.
pub fn bucket_of(key: &str) -> Option<&str> {
    key.split_once('/').map(|(bucket, _)| bucket)
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Period {
    Days(u32),
    Years(u32),
}

impl Period {
    /// A year never comes out shorter than the calendar's.
    fn milliseconds(self) -> u64 {
        DAY_MS
            * u64::from(match self {
                Self::Days(days) => days,
                Self::Years(years) => 365 * years + years.div_ceil(4),
            })
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct ObjectLock {
    /// The retention of a new version that asks for none.
    pub default: Option<(LockMode, Period)>,
}

impl ObjectLock {
    pub fn parse(v1::ObjectLock { mode, days, years }: v1::ObjectLock) -> Result<Self> {
        let default = match (LockMode::parse(mode)?, days, years) {
            (None, 0, 0) => None,
            (Some(mode), 1..=MAX_DAYS, 0) => Some((mode, Period::Days(days))),
            (Some(mode), 0, 1..=MAX_YEARS) => Some((mode, Period::Years(years))),
            _ => {
                let limit = format!("1 to {MAX_DAYS} days or 1 to {MAX_YEARS} years");
                return Err(Error::invalid(format!("a default retention has a mode, and lasts {limit}")));
            }
        };
        Ok(Self { default })
    }

    pub fn message(self) -> v1::ObjectLock {
        let (days, years) = match self.default {
            None => (0, 0),
            Some((_, Period::Days(days))) => (days, 0),
            Some((_, Period::Years(years))) => (0, years),
        };
        v1::ObjectLock { mode: LockMode::message(self.default.map(|(mode, _)| mode)), days, years }
    }
}

#[derive(Clone, Debug)]
pub enum BucketSetting {
    Versioning(Versioning),
    ObjectLock(ObjectLock),
    Encrypts(bool),
    Quota(Option<u64>),
    /// This and the next are removed by an empty one.
    Policy(String),
    Cors(v1::Cors),
    Block(Option<v1::PublicAccessBlock>),
}

impl BucketSetting {
    pub fn parse(setting: Option<Setting>) -> Result<Self> {
        match setting.ok_or_else(|| Error::invalid("the call names no setting that this coordinator knows"))? {
            Setting::Versioning(state) => state.try_into().map(Self::Versioning).map_err(Error::invalid),
            Setting::ObjectLock(lock) => ObjectLock::parse(lock).map(Self::ObjectLock),
            Setting::Encrypts(encrypts) => Ok(Self::Encrypts(encrypts)),
            Setting::Quota(Quota { bytes }) => Ok(Self::Quota(bytes)),
            Setting::Policy(text) => limits::at_most("a policy's size in bytes", text.len(), limits::MAX_POLICY_BYTES)
                .map(|()| Self::Policy(text)),
            Setting::Cors(cors) => {
                limits::at_most("the size of CORS rules in bytes", cors.encoded_len(), limits::MAX_CORS_BYTES)
                    .map(|()| Self::Cors(cors))
            }
            Setting::Block(Block { block }) => Ok(Self::Block(block)),
        }
    }

    pub fn message(self) -> Setting {
        match self {
            Self::Versioning(state) => Setting::Versioning(state.into()),
            Self::ObjectLock(lock) => Setting::ObjectLock(lock.message()),
            Self::Encrypts(encrypts) => Setting::Encrypts(encrypts),
            Self::Quota(bytes) => Setting::Quota(Quota { bytes }),
            Self::Policy(text) => Setting::Policy(text),
            Self::Cors(cors) => Setting::Cors(cors),
            Self::Block(block) => Setting::Block(Block { block }),
        }
    }
}

/// The default has the settings of a key that is in no bucket.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Bucket {
    pub name: String,
    pub created_ms: u64,
    pub tags: Tags,
    pub versioning: Versioning,
    /// None unless its versions can be locked.
    pub object_lock: Option<ObjectLock>,
    /// Whatever is stored in it has to be encrypted.
    pub encrypts: bool,
    pub quota_bytes: Option<u64>,
    /// Shared, because it may be large, and each key of a write has its bucket.
    pub access: Arc<v1::BucketAccess>,
}

impl Bucket {
    pub fn named(name: &str) -> Self {
        Self { name: name.to_owned(), ..Self::default() }
    }

    /// Whether versioning has ever been set.
    pub fn is_versioned(&self) -> bool {
        self.versioning != Versioning::Unversioned
    }

    /// Whether a request to it differs from one to a key that is in no bucket.
    pub fn has_settings(&self) -> bool {
        self.is_versioned() || self.encrypts || self.quota_bytes.is_some() || *self.access != Default::default()
    }

    pub fn with(mut self, setting: BucketSetting) -> Result<Self> {
        match setting {
            BucketSetting::Versioning(Versioning::Unversioned) => {
                return Err(Error::invalid("versioning can be suspended, and never turned off"));
            }
            BucketSetting::Versioning(versioning) => self.versioning = versioning,
            BucketSetting::ObjectLock(lock) => self.object_lock = Some(lock),
            BucketSetting::Encrypts(encrypts) => self.encrypts = encrypts,
            BucketSetting::Quota(bytes) => {
                if !limits::is_s3_bucket(&self.name) {
                    return Err(Error::invalid("only a bucket that S3 can name is counted, and can have a quota"));
                }
                self.quota_bytes = bytes;
            }
            BucketSetting::Policy(text) => Arc::make_mut(&mut self.access).policy = text,
            BucketSetting::Cors(cors) => {
                Arc::make_mut(&mut self.access).cors = Some(cors).filter(|own| !own.rules.is_empty())
            }
            BucketSetting::Block(block) => Arc::make_mut(&mut self.access).block = block,
        }
        if self.object_lock.is_some() && self.versioning != Versioning::Enabled {
            let text = "a bucket with object lock must have versioning enabled";
            return Err(Error::refused(text).because(Reason::BucketState));
        }
        Ok(self)
    }

    pub fn require_object_lock(&self) -> Result<ObjectLock> {
        self.object_lock.ok_or_else(|| Error::invalid("the bucket does not have object lock"))
    }

    /// Fails unless it takes a new object that asks for this lock, and is or is not encrypted.
    pub fn admit(&self, lock: &Lock, is_encrypted: bool) -> Result<()> {
        if self.encrypts && !is_encrypted {
            let name = &self.name;
            let text = format!("the bucket {name:?} takes only encrypted objects, which needs restripe 0.3.0 or later");
            return Err(Error::refused(text).because(Reason::NeedsEncryption));
        }
        if lock.is_empty() { Ok(()) } else { self.require_object_lock().map(drop) }
    }

    /// The lock of a new object that asks for this one.
    pub fn lock_for(&self, asked: Lock, now: Moment) -> Result<Lock> {
        self.admit(&asked, true)?;
        let default = self.object_lock.and_then(|lock| lock.default);
        let default = default.map(|(mode, period)| Retention::new(mode, now.wall_ms + period.milliseconds()));
        Ok(Lock { retention: asked.retention.or(default).map(|own| own.starting(now)), ..asked })
    }

    pub fn parse(bucket: v1::Bucket) -> Result<Self> {
        let (versioning, v1::Bucket { name, created_ms, tags, object_lock, encrypts, quota_bytes, access, .. }) =
            (bucket.versioning(), bucket);
        let object_lock = object_lock.map(ObjectLock::parse).transpose()?;
        Ok(Self {
            name,
            created_ms,
            tags,
            versioning,
            object_lock,
            encrypts,
            quota_bytes,
            access: access.unwrap_or_default().into(),
        })
    }

    pub fn message(&self) -> v1::Bucket {
        let Self { name, created_ms, tags, versioning, object_lock, encrypts, quota_bytes, access } = self.clone();
        let access = Some(Arc::unwrap_or_clone(access)).filter(|own| *own != Default::default());
        let (versioning, object_lock) = (versioning.into(), object_lock.map(ObjectLock::message));
        v1::Bucket { name, created_ms, tags, versioning, object_lock, encrypts, quota_bytes, access }
    }
}
