//! Applies the lifecycle rules: aborts old uploads, deletes expired objects, and starts the conversions that are due,
//! one job at a time.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
    time::Duration,
};

use derive_new::new;
use futures::TryStreamExt;
use parking_lot::Mutex;
use restripe_codes::Scheme;
use restripe_common::{Error, Result};
use restripe_model::{ActiveRules, JobId};
use restripe_proto::v1::{self, job::State, job_spec::Work};
use tokio::{task::JoinHandle, time::Instant};

use crate::{
    catalog::{Catalog, contents, keys},
    instance::Instance,
    jobs::Scheduler,
    namespace::{Expiry, Rules, Uploads, occupied_prefixes},
};

const LONGEST_INTERVAL: Duration = Duration::from_secs(600);
/// Looking for objects that are due takes at most this share of the time.
const DUTY: u32 = 20;
/// How long a conversion that failed is left alone.
const RETRY: Duration = Duration::from_secs(60);

/// A prefix, and the code that some of its objects are due for.
type Due = (String, Scheme);

#[derive(new)]
pub struct Lifecycle {
    instance: Arc<Instance>,
    catalog: Arc<Catalog>,
    rules: Arc<Rules>,
    uploads: Arc<Uploads>,
    expiry: Arc<Expiry>,
    scheduler: Arc<Scheduler>,
    rate_limit: u64,
    #[new(default)]
    failed: Mutex<BTreeMap<Due, Instant>>,
}

/// What one pass leaves for the next.
#[derive(Default)]
pub struct LastPass {
    rules_version: (u64, Option<u64>),
    /// When the next pass is due if the rules have changed, and if they have not.
    next: Option<[Instant; 2]>,
    converting: Option<JoinHandle<Option<()>>>,
}

impl Lifecycle {
    /// Applies the rules if they have changed, or if a tenth of their shortest age has passed.
    pub async fn apply(self: &Arc<Self>, last: &mut LastPass) -> Result<()> {
        let (version, began) = (self.rules.version().await?, Instant::now());
        if last
            .next
            .is_some_and(|[soonest, latest]| began < if version == last.rules_version { latest } else { soonest })
        {
            return Ok(());
        }
        let active = self.rules.active(self.instance.platform.now_ms()).await?;
        let soonest = began + (began.elapsed() * DUTY).min(RETRY);
        if !active.rules.is_empty() {
            self.act_on(&active, last).await?;
        }
        let interval = (active.shortest_age() / 10).max(began.elapsed() * DUTY).min(LONGEST_INTERVAL);
        (last.rules_version, last.next) = (version, Some([soonest, Instant::now() + interval]));
        Ok(())
    }

    async fn act_on(self: &Arc<Self>, active: &ActiveRules, last: &mut LastPass) -> Result<()> {
        self.uploads.abort_all("", |upload| active.is_abandoned(upload)).await?;
        self.expiry.delete_expired().await?;
        // A conversion would delete the parities of a copy that the operator may still go back to.
        if last.converting.as_ref().is_none_or(JoinHandle::is_finished) && self.catalog.history().lacks.is_empty() {
            last.converting = Some(
                self.instance.workers.spawn("lifecycle", self.clone().convert_in_turn(self.find_due(active).await?)),
            );
        }
        Ok(())
    }

    async fn find_due(&self, active: &ActiveRules) -> Result<BTreeSet<Due>> {
        let mut due = BTreeSet::new();
        let converting = active.rules.iter().filter(|rule| rule.all_transitions().next().is_some()).collect();
        for prefix in occupied_prefixes(&self.catalog, converting).await? {
            let mut objects = contents::scan_objects(&self.catalog, prefix, &[]);
            while let Some(object) = objects.try_next().await? {
                due.extend(active.due(object.value()).map(|to| (prefix.clone(), to)));
            }
        }
        Ok(due)
    }

    async fn convert_in_turn(self: Arc<Self>, all: BTreeSet<Due>) {
        self.failed.lock().retain(|_, when| when.elapsed() < RETRY);
        for due in all {
            if !self.failed.lock().contains_key(&due)
                && let Err(error) = self.convert(&due).await
            {
                tracing::warn!("a lifecycle rule cannot convert {:?} to {}: {error}", due.0, due.1);
                self.failed.lock().insert(due, Instant::now());
            }
        }
    }

    /// Runs one job to its end, unless some coordinator is already running one for the rules.
    async fn convert(&self, (prefix, to): &Due) -> Result<()> {
        let mut running = self.catalog.all(keys::JOBS).await?.into_iter().filter_map(|job| job.value.spec?.work);
        if running.any(|work| matches!(work, Work::Convert(convert) if convert.by_rules)) {
            return Ok(());
        }
        let (key, to, id) = (prefix.clone(), to.to_string(), JobId::random(&*self.instance.platform));
        let convert =
            v1::job_spec::Convert { key, to, is_prefix: true, direct: true, by_rules: true, ..Default::default() };
        self.scheduler
            .start(id, v1::JobSpec { work: Some(Work::Convert(convert)), rate_limit: self.rate_limit, automatic: true })
            .await?;
        let job = self.scheduler.watch(id).try_fold(None, async |_, update| Ok(update.job)).await?.unwrap_or_default();
        match job.state() {
            State::Done => Ok(()),
            State::Cancelled => Err(Error::conflict("the job was cancelled")),
            _ => Err(Error::other(job.error)),
        }
    }
}
