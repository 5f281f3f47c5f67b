//! Deletes the objects, and removes the noncurrent versions and lone markers, that lifecycle rules have expired.
//!
//! Each delete expects the object's record and the rules' record to be as they were read. So an object that has been
//! replaced, touched or given other tags since is spared, and so is every object once its rule is changed or removed.
//! A version that is locked stays until its lock ends.

use std::{future::ready, sync::Arc};

use derive_new::new;
use futures::{FutureExt, StreamExt, TryStreamExt};
use restripe_common::{ErrorKind, Platform, Reason, Result};
use restripe_model::{ActiveRules, Object, Ranking, RuleSet, Which, limits};

use super::{Deletes, Turn, Versions, rules::occupied_prefixes};
use crate::catalog::{Catalog, Key, Stored, Transaction, keys, versions};

/// They share the syncs of the catalog and of the nodes.
const CONCURRENT_DELETES: usize = 16;

#[derive(new)]
pub struct Expiry {
    platform: Arc<dyn Platform>,
    catalog: Arc<Catalog>,
    versions: Arc<Versions>,
    deletes: Arc<Deletes>,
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
                let (current, others) = (keys::OBJECTS.under(prefix), keys::versions_under(prefix));
                let mut walk = Walk::default();
                let all = self.catalog.scan(current).chain(self.catalog.scan(others));
                let due = all.try_filter_map(|version| ready(Ok(walk.judge(&active, version))));
                let due = due.try_take_while(|_| self.is_current(&set));
                let expire = |(version, needed): (Stored<Object>, Transaction)| {
                    self.expire(version, needed.and(as_read.clone()))
                };
                due.try_for_each_concurrent(CONCURRENT_DELETES, expire).boxed().await?;
            }
        }
        Ok(())
    }

    /// Only saves the rest of a long pass from being rejected one delete at a time.
    async fn is_current(&self, set: &Stored<RuleSet>) -> Result<bool> {
        Ok(self.catalog.revision_of(&set.key).await? == Some(set.revision))
    }

    async fn expire(&self, version: Stored<Object>, as_read: Transaction) -> Result<()> {
        let Object { key, version: info, .. } = &version.value;
        let edit = match (info.is_latest(), info.is_marker) {
            (true, false) => self.versions.read(key).await.and_then(|state| Ok(state.delete(false)?.0)),
            (true, true) if self.catalog.holds_any(keys::noncurrent_of(key)).await? => return Ok(()),
            // If the record of what replaced it is lost, this may be all that is left of the key.
            (false, _) if !matches!(versions::find(&self.catalog, key, Which::Latest).await, Ok(Some(_))) => {
                return Ok(());
            }
            _ => self.deletes.removal(&version, false).await,
        };
        let edit = match edit {
            Err(error) if error.reason() == Some(Reason::Locked) || error.kind() == ErrorKind::Damaged => return Ok(()),
            edit => edit?.and(as_read.if_unchanged(&version)),
        };
        self.platform.failpoint("rules.before_expiry").await;
        if self.versions.commit(edit, Turn::default()).await?.is_some() {
            tracing::debug!(?key, "a version has expired");
        }
        Ok(())
    }
}

/// A walk over versions in the order of their records.
#[derive(Default)]
struct Walk {
    ranking: Ranking,
    /// The newest noncurrent objects of the key that it has come to.
    newest: Vec<Key<Object>>,
}

impl Walk {
    /// If the version is due: itself, and the expectation that the newer ones which a rule keeps are still there.
    fn judge(&mut self, active: &ActiveRules, mut version: Stored<Object>) -> Option<(Stored<Object>, Transaction)> {
        self.ranking.rank(&mut version.value);
        let info = version.value.version;
        self.newest.truncate(info.newer as usize);
        if !info.is_latest() && !info.is_marker && info.newer < limits::MAX_KEPT_VERSIONS {
            self.newest.push(version.key.clone());
        }
        let kept =
            active.expiring(&version.value).map(|rule| rule.noncurrent_expiration.map_or(0, |own| own.keep)).min()?;
        let kept = self.newest.iter().take(kept as usize);
        Some((version, kept.fold(Transaction::default(), |change, key| change.if_present(key))))
    }
}
