//! Calls whichever coordinator answers.

use std::{
    sync::{
        Arc,
        atomic::{AtomicBool, AtomicUsize, Ordering},
    },
    time::Duration,
};

use restripe_common::{Error, ErrorKind, Reason, Result, timeouts};
use restripe_model::RecordId;
use restripe_proto::v1;
use tokio::time::{Instant, sleep};
use tonic::{Response, Status};

use crate::rpc::{Dialer, Link, header};

pub type CoordinatorClient = v1::coordinator_client::CoordinatorClient<Link>;

/// `call!(client, stat, request)` calls `stat` on whichever of `client.coordinators()` answers.
#[macro_export]
macro_rules! call {
    ($client:expr, $method:ident, $request:expr) => {
        $client
            .coordinators()
            .call($request, |mut coordinator, request| async move { coordinator.$method(request).await })
    };
}

#[derive(Clone)]
pub struct Coordinators {
    dialer: Dialer,
    addresses: Arc<[String]>,
    current: Arc<AtomicUsize>,
    has_answered: Arc<AtomicBool>,
}

impl Coordinators {
    /// `list` is addresses separated by commas.
    pub fn new(dialer: &Dialer, list: &str) -> Result<Self> {
        let addresses = dialer.parse_addresses(list, "--tls-ca")?.into();
        let dialer = dialer.with_silence_limit(timeouts::COORDINATOR_SILENCE);
        Ok(Self { dialer, addresses, current: Arc::default(), has_answered: Arc::default() })
    }

    /// Makes a call that is safe to repeat, moving on to the next coordinator when one does not answer.
    pub async fn call<R: Clone, T, F>(&self, request: R, call: impl Fn(CoordinatorClient, R) -> F) -> Result<T>
    where
        F: Future<Output = Result<Response<T>, Status>>,
    {
        let give_up = Instant::now() + timeouts::COORDINATOR_OUTAGE;
        let first = self.current.load(Ordering::Relaxed);
        let (mut tries, label) = (0, [(header::CALL, RecordId::random(&**self.dialer.platform()).to_string())]);
        loop {
            let index = (first + tries) % self.addresses.len();
            let address = &self.addresses[index];
            let client = CoordinatorClient::new(self.dialer.link(address, &label)?);
            let cause = match call(client, request.clone()).await.map_err(Error::from) {
                Err(error) if error.kind() == ErrorKind::Unreachable => error,
                answer => {
                    self.current.store(index, Ordering::Relaxed);
                    self.has_answered.store(true, Ordering::Relaxed);
                    return answer.map(Response::into_inner);
                }
            };
            self.dialer.forget(address);
            tries += 1;
            if tries.is_multiple_of(self.addresses.len()) {
                if !self.has_answered.load(Ordering::Relaxed) || Instant::now() >= give_up {
                    return Err(self.unreachable(&cause));
                }
                sleep(Duration::from_millis(200)).await;
            }
        }
    }

    /// Starts the next call at the next coordinator, after a stream from this one broke.
    pub fn move_on(&self) {
        self.current.fetch_add(1, Ordering::Relaxed);
    }

    fn unreachable(&self, cause: &Error) -> Error {
        let hint = match cause.reason() {
            Some(Reason::ConnectionRefused) => ". Start one with `restripe cluster --dir DIR`, or pass --coordinator",
            Some(Reason::NoConnection) => ". Check --coordinator, and that both ends agree on TLS",
            Some(_) => "",
            // It has answered, and said what is wrong.
            None => return cause.clone().within(format!("the coordinator at {}", self.addresses.join(", "))),
        };
        Error::unreachable(format!("cannot reach the coordinator at {}: {cause}{hint}", self.addresses.join(", ")))
            .because(cause.reason())
    }
}
