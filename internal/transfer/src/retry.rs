//! Remembers what has failed, so that the next attempt of a put, a get or a rework can go around it.
//!
//! A failure is either a shard's or a node's. A shard that is missing or damaged will stay so. A node that was slow,
//! away or full may recover. So when there is no way left around the failures, the nodes get a second chance, with a
//! longer timeout, and the shards do not.
//!
//! Reading a 4+1 stripe, say: shard 0 times out, so the next attempt decodes it from the parity. The parity turns out
//! to be damaged, which leaves three shards of the four that are needed. The last attempt waits longer for shard 0.

use std::time::Duration;

use restripe_common::{Error, ErrorKind};
use restripe_model::{NodeId, Shard};

use crate::{Failure, Peers};

pub struct Retries {
    /// How long one shard may take over one slice: at first, and once the nodes have had their second chance.
    timeouts: [Duration; 2],
    is_second_chance: bool,
    failed: Vec<(Shard, Error)>,
    latest: Option<Error>,
}

fn is_fault_of_node((shard, error): &(Shard, Error)) -> bool {
    let was_being_written = shard.digest.is_none();
    was_being_written || !matches!(error.kind(), ErrorKind::Damaged | ErrorKind::NotFound)
}

impl Retries {
    pub fn new(first_timeout: Duration, second_timeout: Duration) -> Self {
        Self { timeouts: [first_timeout, second_timeout], is_second_chance: false, failed: Vec::new(), latest: None }
    }

    pub fn slice_timeout(&self) -> Duration {
        self.timeouts[usize::from(self.is_second_chance)]
    }

    pub fn is_second_chance(&self) -> bool {
        self.is_second_chance
    }

    /// Returns the error, with the name of its node.
    pub fn record(&mut self, peers: &Peers, Failure { shard, mut error }: Failure) -> &Error {
        if let Some(shard) = shard {
            error = error.within(peers.describe(shard.node));
            self.failed.push((shard, error.clone()));
        }
        self.latest.insert(error)
    }

    /// Why this shard is being avoided, if it is.
    pub fn error_of(&self, shard: &Shard) -> Option<&Error> {
        self.failed.iter().find(|(failed, _)| failed.id == shard.id).map(|(_, error)| error)
    }

    pub fn nodes_to_avoid(&self) -> Vec<NodeId> {
        self.failed.iter().filter(|failure| is_fault_of_node(failure)).map(|(shard, _)| shard.node).collect()
    }

    /// Forgets the failures of nodes. Returns whether there were any.
    pub fn give_second_chance(&mut self) -> bool {
        self.is_second_chance = true;
        self.failed.extract_if(.., |failure| is_fault_of_node(failure)).count() > 0
    }

    pub fn latest_error(&self) -> Option<&Error> {
        self.latest.as_ref()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::rpc::{Dialer, Security};

    #[test]
    fn nodes_get_a_second_chance_and_bad_shards_do_not() {
        let peers = Peers::new(Dialer::system(Security::default()));
        for (digest, error, is_nodes_fault) in [
            (Some(1), Error::damaged("rot"), false),
            (Some(1), Error::not_found("gone"), false),
            (Some(1), Error::slow("no answer"), true),
            (Some(1), Error::refused("another node has this address"), true),
            (None, Error::damaged("on the way there"), true),
            (None, Error::full("no space"), true),
        ] {
            let shard = Shard { id: Default::default(), node: NodeId::default(), alpha: 1, subsymbol_bytes: 1, digest };
            let mut retries = Retries::new(Duration::ZERO, Duration::MAX);
            retries.record(&peers, Failure { shard: Some(shard), error: error.clone() });
            assert!(retries.error_of(&shard).is_some() && retries.slice_timeout() == Duration::ZERO);
            assert_eq!(retries.nodes_to_avoid().len(), usize::from(is_nodes_fault), "{error}");
            assert_eq!(retries.give_second_chance(), is_nodes_fault);
            assert_eq!((retries.error_of(&shard).is_none(), retries.slice_timeout()), (is_nodes_fault, Duration::MAX));
        }
    }
}
