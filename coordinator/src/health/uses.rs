//! The codes that rules and storage classes would convert data to, and whether this cluster suits them.

use std::{collections::BTreeMap, sync::Arc, time::Duration};

use derive_new::new;
use parking_lot::Mutex;
use restripe_codes::Scheme;
use restripe_common::Result;
use restripe_model::{limits, parse_scheme};
use restripe_proto::v1;
use tokio::time::Instant;

use crate::{
    membership::{Membership, Room},
    namespace::Rules,
    placement::Safety,
};

/// Gateways keep nothing in the catalog. Each names its classes more often than this.
const CLASS_LIFETIME: Duration = Duration::from_secs(30);
const MAX_CLASSES: usize = 64;
const MAX_CLASS_NAME_BYTES: usize = 64;
const LISTED_RULES: usize = 10;

#[derive(new)]
pub struct CodeUses {
    membership: Arc<Membership>,
    rules: Arc<Rules>,
    /// When each was last named.
    #[new(default)]
    classes: Mutex<BTreeMap<(String, Scheme), Instant>>,
}

impl CodeUses {
    /// `now` is what the stored stripes survive, which a rule may lower.
    pub fn assess(&self, v1::CodeUse { code, class }: v1::CodeUse, now: &Safety) -> Result<v1::Safety> {
        let (code, fleet) = (parse_scheme(&code)?, self.membership.table().fleet());
        limits::at_most("the length of a class's name", class.len(), MAX_CLASS_NAME_BYTES)?;
        if !class.is_empty() {
            let mut classes = self.classes.lock();
            classes.retain(|own, named| named.elapsed() < CLASS_LIFETIME && (&own.0, own.1) != (&class, code));
            limits::at_most("the number of storage classes", classes.len() + 1, MAX_CLASSES)?;
            classes.insert((class.clone(), code), Instant::now());
        }
        fleet.refusal(code).map_or(Ok(()), Err)?;
        let mut safety = fleet.assess_code(code);
        if class.is_empty() {
            safety.compare_with(now, 0, &fleet);
        }
        let report = self.membership.report(&safety);
        let obstacle = fleet.obstacle(code).map(|obstacle| vec![format!("it cannot be used yet: {obstacle}")]);
        Ok(v1::Safety { warnings: obstacle.unwrap_or(report.warnings), ..report })
    }

    /// For `status`.
    pub async fn warnings(&self) -> Result<Vec<String>> {
        let (codes, table, mut warnings) = (self.rules.codes().await?, self.membership.table(), Vec::new());
        let (fleet, candidates) = (table.fleet(), table.candidates_with(Room::WithReserve, &[]).with_room_for(1));
        let dangers = |code: Scheme| candidates.report(&fleet.assess_code(code), 0).warnings.pop();
        let of_rule = |(code, name): (Scheme, String)| match fleet
            .obstacle(code)
            .or_else(|| Some(candidates.require(code).err()?.to_string()))
        {
            Some(why) => Some(format!("the lifecycle rule {name:?} cannot run: {why}. See `restripe lifecycle ls`")),
            None => Some(format!("the lifecycle rule {name:?} converts to {code}, and {}", dangers(code)?)),
        };
        warnings.extend(codes.into_iter().filter_map(of_rule).take(LISTED_RULES));
        for ((name, code), _) in self.classes.lock().iter().filter(|(_, named)| named.elapsed() < CLASS_LIFETIME) {
            let problem = fleet.obstacle(*code).map(|why| format!("cannot be used: {why}"));
            warnings.extend(problem.or_else(|| Some(format!("is {code}, and {}", dangers(*code)?))).map(|problem| {
                format!(
                    "a gateway's storage class {name} {problem}. The gateway's --code and --plan set its classes, and \
                     with `--plan none` it offers no colder one"
                )
            }));
        }
        Ok(warnings)
    }
}
