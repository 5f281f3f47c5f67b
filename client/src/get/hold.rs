//! Keeps the bytes of an object on the nodes while they are read, whatever becomes of its key.

use std::time::Duration;

use bytes::Bytes;
use restripe_model::{Object, RecordId, Which, encryption::Key, limits};
use restripe_proto::v1;
use restripe_transfer::call;
use tokio::{
    sync::oneshot,
    task::JoinHandle,
    time::{sleep, timeout},
};
use tokio_util::sync::{CancellationToken, DropGuard};

use crate::{Client, ErrorKind, Result};

/// A read waits no longer for the catalog to take a write, since reads have to work while it takes none.
const WRITE_TIMEOUT: Duration = Duration::from_secs(2);

/// What a key held when it was looked up.
pub struct Version {
    /// Its record.
    pub object: Object,
    /// What it has to be read with, if its writer brought a key.
    pub customer_key: Option<Key>,
    pub(super) hold: Option<Hold>,
    /// What came with the record, if anything: all its bytes, or its first groups.
    pub(super) data: Bytes,
    pub(super) groups: Option<v1::Groups>,
}

impl Version {
    pub(super) fn new(object: Object, hold: Option<Hold>) -> Self {
        Self { object, customer_key: None, hold, data: Bytes::new(), groups: None }
    }
}

/// Dropping this releases it in the background.
pub struct Hold {
    wanted: DropGuard,
    keeping: JoinHandle<()>,
}

impl Hold {
    /// Holds whatever that version is now.
    pub async fn current(client: &Client, key: &str, which: Which) -> Result<(Object, Self)> {
        let id = RecordId::random(client.platform());
        let request =
            v1::HoldName { key: key.to_owned(), id: id.to_vec(), holder: Vec::new(), version: which.to_vec() };
        let object = Object::parse(call!(client, hold, request).await?)?;
        let (hold, _) = Self::start(client, &object, id);
        Ok((object, hold))
    }

    /// None if `object` has already been replaced or moved. After any other failure, the renewals try again.
    pub async fn of(client: &Client, object: &Object) -> Option<Self> {
        let (hold, first) = Self::start(client, object, RecordId::random(client.platform()));
        match timeout(WRITE_TIMEOUT, first).await {
            Ok(Ok(Err(error))) if error.kind() == ErrorKind::Conflict => None,
            _ => Some(hold),
        }
    }

    /// Also gives the outcome of the first call.
    fn start(client: &Client, object: &Object, id: RecordId) -> (Self, oneshot::Receiver<Result<()>>) {
        let name = v1::HoldName {
            key: object.key.clone(),
            id: id.to_vec(),
            holder: object.stored_in().to_vec(),
            version: Which::Id(object.version.id).to_vec(),
        };
        let (client, is_over, (tell, first)) = (client.clone(), CancellationToken::new(), oneshot::channel());
        let wanted = is_over.clone().drop_guard();
        // One task makes all the calls, so that the release cannot overtake a renewal.
        let keep = async move {
            let renew = async || call!(client, hold, name.clone()).await.map(drop);
            tell.send(renew().await).ok();
            while is_over.run_until_cancelled(sleep(limits::LEASE_RENEWAL)).await.is_some() {
                renew().await.ok();
            }
            call!(client, release, name.clone()).await.ok();
        };
        (Self { wanted, keeping: tokio::spawn(keep) }, first)
    }

    /// For a process that may end as soon as it has its bytes.
    pub async fn release(self) {
        drop(self.wanted);
        timeout(WRITE_TIMEOUT, self.keeping).await.ok();
    }
}
