//! Makes and opens the keys of objects. `restripe_model::encryption` says how they fit together.

use std::time::Duration;

use restripe_common::Reason;
use restripe_model::{
    ObjectSpec, bucket_of,
    encryption::{Cipher, Encryption, Key, Keyring, Sealed},
};
use restripe_proto::v1;
use restripe_transfer::call;
use tokio::time::Instant;

use crate::{Client, Error, Result, client::Session};

/// A bucket that has asked for encryption is taken to go on asking for so long, which spares its puts a refusal each.
const DEFAULT_LIFETIME: Duration = Duration::from_secs(1);

/// What a new object is encrypted with.
#[derive(Clone, Default, PartialEq, Eq)]
#[allow(missing_docs)]
pub enum Protection {
    /// The cluster's key if its bucket asks for that, and else nothing.
    #[default]
    AsBucketSays,
    ClusterKey,
    CustomerKey(Key),
}

impl Protection {
    /// The key that the caller has brought along, if any.
    pub fn customer_key(&self) -> Option<&Key> {
        if let Self::CustomerKey(key) = self { Some(key) } else { None }
    }
}

/// An object's key, and that key as its record has it.
pub struct ObjectKey(Key, Sealed);

impl ObjectKey {
    /// For an upload, whose parts each get a salt of their own.
    pub fn record(&self) -> Box<Encryption> {
        Box::new(Encryption { key: self.1.clone(), salt: None, plain_bytes: 0 })
    }

    /// The cipher of one attempt to write. `spec` gets what it takes to decrypt that.
    pub fn begin(&self, client: &Client, spec: &mut ObjectSpec) -> Cipher {
        let salt = client.platform().random().to_le_bytes();
        spec.encryption.insert(self.record()).salt = Some(salt);
        Cipher::new(&self.0, &salt)
    }
}

/// Whether a put was turned away before it stored anything, because its bucket wants it encrypted.
pub fn needs_encryption<T>(outcome: &Result<T>) -> bool {
    outcome.as_ref().is_err_and(|error| error.reason() == Some(Reason::NeedsEncryption))
}

impl Client {
    /// None if the object is to be tried as it is. The coordinator refuses it if its bucket wants it encrypted.
    pub(crate) async fn new_key(&self, name: &str, protection: &Protection) -> Result<Option<ObjectKey>> {
        let is_asked_for = || {
            let since = bucket_of(name).and_then(|bucket| self.shared.encrypting.lock().get(bucket).copied());
            since.is_some_and(|since| since.elapsed() < DEFAULT_LIFETIME)
        };
        match protection {
            Protection::AsBucketSays if !is_asked_for() => Ok(None),
            Protection::AsBucketSays | Protection::ClusterKey => self.key_under_the_clusters(name).await.map(Some),
            Protection::CustomerKey(own) => {
                let key = Key::random(self.platform());
                let sealed = own.seal(self.platform(), key.as_bytes(), name);
                Ok(Some(ObjectKey(key, sealed)))
            }
        }
    }

    /// For an object that has just been refused for the lack of one.
    pub(crate) async fn key_for_bucket(&self, name: &str) -> Result<ObjectKey> {
        self.shared.encrypting.lock().put(bucket_of(name).unwrap_or_default().to_owned(), Instant::now());
        self.key_under_the_clusters(name)
            .await
            .map_err(|error| error.within("the bucket encrypts what is stored in it"))
    }

    async fn key_under_the_clusters(&self, name: &str) -> Result<ObjectKey> {
        let (session, key) = (self.session(), Key::random(self.platform()));
        let sealed = session.admitted_keys().await?.seal(self.platform(), key.as_bytes(), name)?;
        Ok(ObjectKey(key, sealed))
    }

    /// That of an upload, for one of its parts. None if it is not encrypted.
    pub(crate) fn key_of_upload(&self, spec: &ObjectSpec, protection: &Protection) -> Result<Option<ObjectKey>> {
        let open = |own: &Encryption| {
            Ok(ObjectKey(self.session().open_key(&spec.key, own, protection.customer_key())?, own.key.clone()))
        };
        spec.encryption.as_deref().map(open).transpose()
    }
}

#[doc(hidden)]
impl Session {
    pub fn keyring(&self) -> &Keyring {
        &self.shared.keyring
    }

    /// The cluster's keys, once the coordinator has agreed that they are.
    pub async fn admitted_keys(&self) -> Result<&Keyring> {
        let keyring = self.keyring();
        keyring.require()?;
        let ids = || Vec::from_iter(keyring.ids().into_iter().map(|id| id.to_vec()));
        let admit = async || call!(self, admit_key, v1::KeyIds { ids: ids() }).await;
        self.shared.is_admitted.get_or_try_init(admit).await.map(|_| keyring)
    }

    /// The key of the object or the upload `name`.
    pub fn open_key(&self, name: &str, encryption: &Encryption, customer_key: Option<&Key>) -> Result<Key> {
        let wrong = || Error::refused("it is encrypted with another key").because(Reason::WrongKey);
        let bytes = match customer_key {
            Some(own) => own.open(&encryption.key, name).ok_or_else(wrong),
            None => self.keyring().open(&encryption.key, name),
        };
        let key = bytes.and_then(|bytes| Key::from_bytes(&bytes).ok_or_else(wrong));
        key.map_err(|error| error.within(format!("cannot decrypt {name:?}")))
    }
}
