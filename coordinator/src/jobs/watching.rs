//! Tells a client how a job is going, whichever coordinator runs it.

use std::{sync::Arc, time::Duration};

use futures::{StreamExt, stream, stream::BoxStream};
use restripe_common::Result;
use restripe_model::JobId;
use restripe_proto::v1;
use tokio::time::{sleep, timeout};

use crate::cluster::Cluster;

const INTERVAL: Duration = Duration::from_millis(200);

#[derive(Default)]
struct Watcher {
    seen_events: usize,
    has_begun: bool,
    has_ended: bool,
}

impl Cluster {
    pub fn watch_job(self: &Arc<Self>, id: JobId) -> BoxStream<'static, Result<v1::JobUpdate>> {
        let next = move |(cluster, mut watcher): (Arc<Self>, Watcher)| async move {
            if watcher.has_ended {
                return Ok(None);
            }
            let update = cluster.next_update(id, &mut watcher).await?;
            watcher.has_begun = true;
            watcher.has_ended = update.job.as_ref().is_some_and(|job| job.state() != v1::job::State::Running);
            Ok(Some((update, (cluster, watcher))))
        };
        stream::try_unfold((self.clone(), Watcher::default()), next).boxed()
    }

    async fn next_update(&self, id: JobId, watcher: &mut Watcher) -> Result<v1::JobUpdate> {
        let wait = if watcher.has_begun { INTERVAL } else { Duration::ZERO };
        let local = self.jobs.local.lock().get(&id).cloned();
        if let Some(progress) = local {
            timeout(wait, progress.has_ended.cancelled()).await.ok();
            return Ok(progress.update(&mut watcher.seen_events));
        }
        sleep(wait).await;
        watcher.seen_events = 0;
        Ok(v1::JobUpdate {
            job: Some(self.find_job(id).await?.ok_or_else(|| super::no_such_job(id))?),
            events: Vec::new(),
        })
    }
}
