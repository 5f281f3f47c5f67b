//! Deletes the objects that lifecycle rules have expired.
//!
//! Each delete expects the object's record and the rules' record to be as they were read. So an object that has been
//! replaced, touched or given other tags since is spared, and so is every object once its rule is changed or removed.

use std::{future::ready, sync::Arc};

use derive_new::new;
use futures::TryStreamExt;
use restripe_common::{Platform, Result};
use restripe_model::{ActiveRules, Object, RuleSet};

use super::{Versions, rules::occupied_prefixes};
use crate::catalog::{Catalog, Stored, Transaction, keys};

/// They share the syncs of the catalog and of the nodes.
const CONCURRENT_DELETES: usize = 16;

#[derive(new)]
pub struct Expiry {
    platform: Arc<dyn Platform>,
    catalog: Arc<Catalog>,
    versions: Arc<Versions>,
}

impl Expiry {
    pub async fn delete_expired(&self) -> Result<()> {
        // An older copy of the catalog may have rules or tags that their owners have since taken back.
        let cluster = self.catalog.open_cluster().await?;
        if !cluster.value.is_settled() {
            return Ok(());
        }
        let (now_ms, mut sets) = (self.platform.now_ms(), self.catalog.scan(keys::RULES.all()));
        while let Some(set) = sets.try_next().await? {
            let deleting = set.value.rules.iter().filter(|rule| rule.deletes_objects());
            let active = ActiveRules::new(deleting.cloned().collect(), now_ms);
            let as_read = Transaction::default().if_unchanged(&cluster).if_unchanged(&set);
            for prefix in occupied_prefixes(&self.catalog, active.rules.iter().collect()).await? {
                let due = self
                    .catalog
                    .scan(keys::OBJECTS.under(prefix))
                    .try_filter(|object| ready(active.has_expired(&object.value)));
                let due = due.try_take_while(|_| self.is_current(&set));
                due.try_for_each_concurrent(CONCURRENT_DELETES, |object| self.delete(object, as_read.clone())).await?;
            }
        }
        Ok(())
    }

    /// Only saves the rest of a long pass from being rejected one delete at a time.
    async fn is_current(&self, set: &Stored<RuleSet>) -> Result<bool> {
        Ok(self.catalog.revision_of(&set.key).await? == Some(set.revision))
    }

    async fn delete(&self, object: Stored<Object>, as_read: Transaction) -> Result<()> {
        self.platform.failpoint("rules.before_expiry").await;
        if self.versions.remove(&object, as_read).await? {
            tracing::debug!(key = ?object.value.key, "an object has expired");
        }
        Ok(())
    }
}
