//! All that a coordinator does only for clients from before 0.3.0, which name no protocol version in their calls.
//!
//! | release | what it lacks | so |
//! |---|---|---|
//! | 0.1.0 | packs, and layouts for a split | it is shown made-up stripes, which the nodes serve ([`windows`]) |
//! | 0.1.0 | a rule's filter and expiration | those are put back when it sends a rule that it has read |
//! | 0.2.0 | inline packs | it is shown such a stripe for the pack |
//! | both | rules for noncurrent versions | those are put back in the same way |
//! | both | encryption | it is refused encrypted objects and sealed secrets, and listings give it plain sizes |
//! | both | names for its calls | a call is known by a hash of its request |
//! | both | snapshots | it gets backups in the format that it can check |
//!
//! Reading what those releases stored is another matter: see `catalog/migration.rs`.

mod caller;
mod windows;

pub use caller::Caller;

use prost::Message;
use restripe_common::Result;
use restripe_model::{
    Filter, RecordId, Rule, RuleSet,
    copies::{frames, old_backup},
};
use restripe_proto::v1::CopyFrame;
use restripe_transfer::rpc::header;
use sha2::{Digest, Sha256};
use tonic::Request;
pub use windows::Windows;

use crate::{catalog::CallName, namespace::Rules};

/// Whether a call comes from such a client, or from a program that makes its own calls.
pub fn is_unversioned<T>(request: &Request<T>) -> bool {
    !request.metadata().contains_key(header::PROTOCOL)
}

pub fn name_of_call(request: &impl Message) -> CallName {
    CallName::Request(RecordId::parse(&Sha256::digest(request.encode_to_vec())[..16]).unwrap_or_default())
}

/// Gives each rule of `set` that is unchanged, as far as such a client can see, the parts that it could not.
pub async fn restore_unknown_parts(rules: &Rules, set: &mut RuleSet, knows_expiration: bool) -> Result<()> {
    for stored in rules.of(set.bucket.clone()).await?.rules {
        let mut as_seen = Rule {
            noncurrent_transitions: Vec::new(),
            noncurrent_expiration: None,
            removes_lone_markers: false,
            xml: String::new(),
            ..stored.clone()
        };
        if !knows_expiration {
            (as_seen.filter, as_seen.expiration) = (Filter::default(), None);
        }
        if let Some(rule) = set.rules.iter_mut().find(|rule| Rule { xml: String::new(), ..(*rule).clone() } == as_seen)
        {
            *rule = stored;
        }
    }
    Ok(())
}

/// Turns each frame of a snapshot into the next bytes of a backup file of format 1.
pub fn backup_encoder() -> impl FnMut(&CopyFrame) -> Vec<u8> + Send {
    let mut encoder = old_backup::Encoder::default();
    move |frame| {
        frame.writes.iter().for_each(|write| encoder.add(&write.key, write.value()));
        if frames::ends_snapshot(frame) { std::mem::take(&mut encoder).finish() } else { encoder.take() }
    }
}
