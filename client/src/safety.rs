//! What stored data survives.

use restripe_codes::Scheme;
use restripe_common::Reason;
use restripe_model::ContentId;
use restripe_proto::v1;
use restripe_transfer::call;
use serde::Serialize;

use crate::{Client, Result, client::Session};

/// How many of each, whichever they are, can be lost with every stripe still readable.
///
/// Shards that are missing already count as lost. Where there are no stripes, these are all that the cluster has.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct Survival {
    /// Nodes, each of which has one disk.
    pub disks: u32,
    /// Hosts, with all their nodes.
    pub hosts: u32,
    /// Zones, with all their hosts. 0 if the nodes name none.
    pub zones: u32,
}

/// How safe an object is, or the stripes that a job has dealt with.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct Safety {
    /// What may be lost.
    pub survives: Survival,
    /// Why that is less than one would expect, each with a way out. Empty when all is well.
    pub warnings: Vec<String>,
}

impl Survival {
    pub(crate) fn new(v1::Survival { disks, hosts, zones }: v1::Survival) -> Self {
        Self { disks, hosts, zones }
    }
}

impl Safety {
    pub(crate) fn new(v1::Safety { survives, warnings }: v1::Safety) -> Option<Self> {
        Some(Self { survives: Survival::new(survives?), warnings })
    }
}

/// A coordinator before 0.3.0 cannot tell.
fn if_known(answer: Result<v1::Safety>) -> Result<Option<Safety>> {
    match answer {
        Err(error) if error.reason() == Some(Reason::UnknownCall) => Ok(None),
        answer => answer.map(Safety::new),
    }
}

impl Client {
    pub(crate) async fn assess_content(&self, content: ContentId) -> Result<Option<Safety>> {
        if_known(call!(self, assess_content, v1::Id { id: content.to_vec() }).await)
    }
}

#[doc(hidden)]
impl Session {
    /// The warnings about a code that a rule, or the storage class of this name, is to have.
    pub async fn assess_code(&self, code: Scheme, class: Option<&str>) -> Result<Vec<String>> {
        let request = v1::CodeUse { code: code.to_string(), class: class.unwrap_or_default().to_owned() };
        Ok(if_known(call!(self, assess_code, request).await)?.map_or(Vec::new(), |safety| safety.warnings))
    }
}
