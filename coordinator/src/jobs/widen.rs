//! Brings narrowed groups to their code, once there are nodes enough. `placement/narrow.rs` says how they came about.
//!
//! It is a conversion of one group at a time to the code that the group already names, so no other record changes.

use futures::{FutureExt, StreamExt, TryStreamExt, stream};
use restripe_common::Result;
use restripe_model::Group;

use super::{context::Context, repair::rework_group};
use crate::{catalog::Catalog, health::Health, rework::Options};

const GROUPS_PER_ROUND: usize = 10_000;
/// Rounds in a row in which every group may turn out to have changed. A later job then sees to them.
const MAX_FRUITLESS_ROUNDS: usize = 3;

pub async fn run(catalog: &Catalog, health: &Health, context: &Context) -> Result<()> {
    let (widened, mut fruitless) = (|| context.progress.report(|report| report.widened_stripes), 0);
    // A conversion would delete the parities of a copy of the catalog that the operator may still go back to.
    while fruitless < MAX_FRUITLESS_ROUNDS && catalog.history().lacks.is_empty() {
        let (groups, before) = (health.weakest(GROUPS_PER_ROUND, |group| group.can_widen).await?, widened());
        if groups.is_empty() {
            break;
        }
        let length: u64 = groups.iter().map(|group| group.length).sum();
        context.progress.report(|report| report.total_bytes = report.done_bytes + length);
        let widen = |group: &Group| group.is_narrowed().then(|| Options::resize(group.scheme));
        let reworks =
            Vec::from_iter(groups.iter().map(|group| rework_group(catalog, context, group.key.clone(), widen)));
        stream::iter(reworks).buffer_unordered(context.concurrent_reworks).try_collect::<Vec<bool>>().boxed().await?;
        groups.iter().for_each(|group| health.suspect(&group.key));
        fruitless = if widened() > before { 0 } else { context.progress.check_failures().map(|()| fruitless + 1)? };
    }
    context.progress.check_failures()
}
