//! Registers with the coordinator, and keeps doing so, so that one that has lost its catalog learns of this node.

use std::{sync::Arc, time::Duration};

use futures::future::join_all;
use restripe_common::{Error, ErrorKind, Reason, Result, timeouts, timeouts::in_time};
use restripe_model::{ClusterId, limits};
use restripe_proto::v1;
use restripe_transfer::rpc::{Coordinators, Dialer};
use tokio::sync::watch;

use crate::identity::Identity;

const COORDINATORS_FILE: &str = "coordinators.json";
const RETRY: Duration = Duration::from_millis(300);

/// Asks the coordinators that this node was started with whether one of them serves its cluster.
#[derive(derive_new::new)]
pub struct Enquirer {
    dialer: Dialer,
    addresses: Vec<String>,
}

impl Enquirer {
    pub async fn coordinator_of(&self, cluster: ClusterId) -> Option<v1::CoordinatorIdentity> {
        let ask = async |address: &String| {
            let mut coordinator =
                restripe_transfer::rpc::CoordinatorClient::new(self.dialer.apart().link(address, &[]).ok()?);
            let identity = match in_time(timeouts::IDENTIFY, coordinator.identify(v1::Empty {})).await {
                Ok(answer) => answer.into_inner(),
                // A coordinator before 0.3.0 can only be asked for its nodes.
                Err(error) if error.reason() == Some(Reason::UnknownCall) => {
                    let directory = in_time(timeouts::IDENTIFY, coordinator.list_nodes(v1::Empty {})).await.ok()?;
                    v1::CoordinatorIdentity { cluster: directory.into_inner().cluster, ..Default::default() }
                }
                Err(_) => return None,
            };
            (identity.cluster == cluster.as_ref())
                .then(|| v1::CoordinatorIdentity { address: address.clone(), ..identity })
        };
        join_all(Vec::from_iter(self.addresses.iter().map(&ask))).await.into_iter().flatten().next()
    }
}

pub struct Registration {
    pub identity: Arc<Identity>,
    pub coordinators: Coordinators,
    /// The coordinators', as they were given.
    pub addresses: String,
    pub address: String,
    pub host: String,
    pub zone: String,
    pub outcome: watch::Sender<Option<Result<()>>>,
}

impl Registration {
    pub async fn keep_registered(self: Arc<Self>) {
        let (mut last, mut is_returning) =
            (None, self.identity.recall(COORDINATORS_FILE).as_ref() == Some(&self.addresses));
        loop {
            let result = self.register(is_returning).await;
            if result.is_ok() && !std::mem::replace(&mut is_returning, true) {
                self.identity.remember(COORDINATORS_FILE, self.addresses.clone());
            }
            if last.as_ref() != Some(&result) {
                match &result {
                    Ok(()) => tracing::info!(node = %self.identity.node(), address = self.address, "registered"),
                    Err(error) => tracing::warn!("not registered, and still trying: {error}"),
                }
            }
            // A wrong token, a bad certificate or another cluster's catalog is reported, but may be put right at the
            // other end.
            let is_settled = |error: &Error| {
                matches!(error.kind(), ErrorKind::Denied | ErrorKind::Conflict | ErrorKind::Invalid)
                    || error.reason() == Some(Reason::BadCertificate)
            };
            if result.as_ref().err().is_none_or(is_settled) {
                self.outcome.send_replace(Some(result.clone()));
            }
            tokio::time::sleep(if result.is_ok() { limits::REGISTRATION_INTERVAL } else { RETRY }).await;
            last = Some(result);
        }
    }

    async fn register(&self, is_returning: bool) -> Result<()> {
        let call = |cluster: Option<ClusterId>| {
            let request = v1::RegisterRequest {
                cluster: cluster.map(ClusterId::to_vec).unwrap_or_default(),
                node: self.identity.node().to_vec(),
                address: self.address.clone(),
                host: self.host.clone(),
                zone: self.zone.clone(),
                run: self.identity.run().to_vec(),
                folder: self.identity.folder(),
                keeps_copies: true,
                is_returning,
                epoch: self.identity.holder().epoch(),
            };
            self.coordinators
                .call(request, |mut coordinator, request| async move { coordinator.register(request).await })
        };
        if self.identity.cluster().is_none() {
            self.identity.join(ClusterId::parse(&call(None).await?.cluster)?).await?;
        }
        match call(self.identity.cluster()).await?.problem {
            problem if problem.is_empty() => Ok(()),
            problem => Err(Error::unreachable(format!("the coordinator cannot reach {}: {problem}", self.address))),
        }
    }
}
