//! Tells the nodes how far a catalog on PostgreSQL or etcd has come, before anything in it is acknowledged.
//!
//! A server that takes over may lack the last commits, and the coordinator that made them may be gone too. Whichever
//! claims the nodes next then learns of the loss from them.

use std::sync::Arc;

use derive_new::new;
use futures::StreamExt;
use restripe_common::timeouts;
use restripe_replication::{Position, Standing};
use tokio::time::sleep;

use super::tracker::CopyTracker;
use crate::{catalog::Catalog, membership::Membership};

/// Only the next snapshot shows that a code with more parities has come into use, and so that more holders are wanted.
const LEAST_WITNESSES: usize = 3;

#[derive(new)]
pub struct Announcer {
    catalog: Arc<Catalog>,
    membership: Arc<Membership>,
    tracker: Arc<CopyTracker>,
}

impl Announcer {
    pub async fn run(self: Arc<Self>) {
        let mut announced = Position::default();
        loop {
            // In this order, so that the position covers all that these callers have seen.
            let (callers, trust) = (self.catalog.copied().awaiting_announcement().await, self.catalog.trust());
            let (is_serving, position) = (trust.standing() == Standing::Serving, trust.history().head());
            if is_serving && position != announced {
                self.announce(position).await;
                announced = position;
            }
            callers.into_iter().for_each(|caller| _ = caller.send(is_serving));
        }
    }

    /// Tells the holders of the copies, or as many other nodes. Fewer have to do if no more answer: the change is safe in
    /// the database, and nodes that are down must not stop it.
    async fn announce(&self, position: Position) {
        let holders = self.tracker.choose_up_to(self.tracker.wanted().max(LEAST_WITNESSES)).0;
        let wanted = holders.len();
        if self.membership.tell(holders, position).take_until(sleep(timeouts::QUICK_PROBE)).count().await < wanted {
            self.membership.tell(self.membership.table().nodes_up(), position).take(wanted).count().await;
        }
    }
}
