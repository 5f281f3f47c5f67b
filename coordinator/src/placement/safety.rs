//! What some stripes survive, and what an operator should be told about that.

use std::collections::{BTreeMap, BTreeSet};

use restripe_codes::{Code, Scheme};
use restripe_model::{CodeId, Group, Shard};
use restripe_proto::v1;

use super::{Candidates, Fleet, Level, Location, Survival};

const LISTED_HOSTS: usize = 3;

/// A reason for a warning.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Concern {
    /// A command takes what a stripe survives at a level from one number to a lower one.
    Lowered(Level, usize, usize),
    /// The fleet is too small for a stripe of this code to survive one loss at this level.
    TooWide(Scheme, Level),
    /// The stripe survives less than its code and the fleet allow.
    Crowded,
    /// It was written at the first code, because the second did not fit just then.
    Narrowed(Scheme, Scheme),
}

#[derive(Clone, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Safety {
    /// None if there are no stripes.
    pub survives: Option<Survival>,
    /// With the number of stripes of each.
    pub concerns: BTreeMap<Concern, u64>,
}

impl Safety {
    /// Adds the stripes of `other`, so many times over.
    pub fn add(&mut self, other: &Self, times: u64) {
        self.survives = self.survives.into_iter().chain(other.survives).reduce(Survival::least);
        other.concerns.iter().for_each(|(&concern, count)| *self.concerns.entry(concern).or_default() += count * times);
    }

    pub fn count(&self, is_wanted: impl Fn(&Concern) -> bool) -> u64 {
        self.concerns.iter().filter(|(concern, _)| is_wanted(concern)).map(|(_, count)| count).sum()
    }

    /// Whether these stripes survive all that the others do.
    pub fn covers(&self, other: &Self) -> bool {
        self.survives.zip(other.survives).is_none_or(|(own, other)| own.covers(other))
    }

    /// Notes it if these stripes, `count` of them, survive less than the ones that they replace. A cluster on one host
    /// has only its disks to lose, and whoever asks for fewer parities knows what that does.
    pub fn compare_with(&mut self, before: &Self, count: u64, fleet: &Fleet) {
        let Some((after, before)) = self.survives.zip(before.survives) else { return };
        let lowered = [Level::Host, Level::Zone, Level::Disk].into_iter().find(|&own| after.at(own) < before.at(own));
        if let Some(level) = lowered.filter(|_| fleet.count_hosts() > 1) {
            *self.concerns.entry(Concern::Lowered(level, before.at(level), after.at(level))).or_default() += count;
        }
    }
}

impl Fleet {
    /// Draining ones too.
    fn count_hosts(&self) -> usize {
        self.count_domains(&self.sites(self.locations().iter().map(|location| location.node))).hosts
    }

    /// Names a host that has some of its disks in a zone and some in none, as it has while zones are being added.
    pub fn split_host_warning(&self) -> Option<String> {
        let (bare, zoned): (Vec<&Location>, Vec<&Location>) =
            self.locations().iter().partition(|own| own.zone.is_empty());
        let bare = BTreeSet::from_iter(bare.into_iter().map(|own| &own.host));
        let Location { host, zone, .. } = zoned.into_iter().find(|own| bare.contains(&own.host))?;
        Some(format!(
            "some nodes on the host {host} are in the zone {zone} and some in none, so they count as two hosts. If they \
             share a machine, less is survived than is said. Start them all with the same --zone"
        ))
    }

    /// Of one stripe. The concerns are about where its shards belong, and so leave aside those that are missing.
    pub fn assess_stripe(
        &self,
        (scheme, code): (Scheme, Option<&Code>),
        shards: &[Shard],
        is_missing: impl Fn(&Shard) -> bool,
    ) -> Safety {
        let sites = Vec::from_iter(shards.iter().map(|shard| self.site(shard.node)));
        let present =
            Vec::from_iter(shards.iter().zip(&sites).map(|(shard, site)| site.filter(|_| !is_missing(shard))));
        let whole = self.survival(scheme, code, &sites);
        let survives = Some(if present == sites { whole } else { self.survival(scheme, code, &present) });
        let concern = match whole.covers(self.allowed(scheme)) {
            _ if sites.contains(&None) => None,
            true => self.too_wide(scheme, whole),
            false => Some(Concern::Crowded),
        };
        Safety { survives, concerns: concern.map(|concern| (concern, 1)).into_iter().collect() }
    }

    fn too_wide(&self, scheme: Scheme, survival: Survival) -> Option<Concern> {
        let is_exposed = |&level: &Level| self.is_expected(level) && survival.at(level) == 0;
        [Level::Host, Level::Zone].into_iter().find(is_exposed).map(|level| Concern::TooWide(scheme, level))
    }

    /// Of a group. `codes` is needed only for local parities, which otherwise count for nothing.
    pub fn assess(&self, group: &Group, codes: &BTreeMap<CodeId, Code>, is_missing: impl Fn(&Shard) -> bool) -> Safety {
        let mut safety = Safety::default();
        for stripe in &group.stripes {
            let code = (group.scheme_of(stripe), codes.get(&stripe.code));
            safety.add(&self.assess_stripe(code, &group.shards_of(stripe), &is_missing), 1);
        }
        if group.is_narrowed() {
            let narrowed = Concern::Narrowed(group.scheme_of(&group.stripes[0]), group.scheme);
            safety.concerns.insert(narrowed, group.stripes.len() as u64);
        }
        safety
    }

    /// Of a stripe that is yet to be written, with every node up.
    pub fn assess_code(&self, scheme: Scheme) -> Safety {
        let survival = self.allowed(scheme);
        let concerns = self.too_wide(scheme, survival).map(|concern| (concern, 0));
        Safety { survives: Some(survival), concerns: concerns.into_iter().collect() }
    }
}

impl Candidates {
    /// `misplaced` is how many of the crowded stripes a repair could spread now.
    pub fn report(&self, safety: &Safety, misplaced: u64) -> v1::Safety {
        let mut warnings = Vec::new();
        for (&concern, &count) in &safety.concerns {
            if concern == Concern::Crowded && misplaced > 0 {
                let cure = "are spread over fewer hosts or zones than they could be. Run `restripe repair`";
                warnings.push(format!("{} {cure}", shards_of(misplaced)));
            }
            match concern {
                Concern::Crowded if count <= misplaced => {}
                Concern::Crowded => warnings.push(self.describe(concern, count - misplaced)),
                _ => warnings.push(self.describe(concern, count)),
            }
        }
        v1::Safety { survives: safety.survives.map(Survival::message), warnings }
    }

    /// `count` is 0 for stripes that are yet to be written.
    fn describe(&self, concern: Concern, count: u64) -> String {
        let stripes = stripes(count);
        match concern {
            Concern::Lowered(level, from, to) => format!(
                "this lowers the number of {0}s that may be lost from {from} to {to}, for {stripes}. To keep it, use a \
                 code with {1}",
                level.name(),
                match level {
                    Level::Disk => "more parities".to_owned(),
                    _ => format!("a smaller k or more parities, or add {}s", level.name()),
                }
            ),
            Concern::TooWide(scheme, level) => format!(
                "the loss of one {} can make {stripes} at {scheme} unreadable: {}",
                level.name(),
                self.fleet.explain(scheme, level, &self.fleet.staying, "")
            ),
            Concern::Crowded => format!(
                "{} are on fewer hosts or zones than the cluster would allow, because the other nodes are down or full{}. \
                 Bring those back or add room there, and the shards can be spread again",
                shards_of(count),
                self.closed_hosts()
            ),
            Concern::Narrowed(narrow, scheme) => format!(
                "{stripes} had to be stored at {narrow}, which takes more space, because too few nodes took writes for \
                 {scheme}. {}",
                match self.fleet.obstacle(scheme) {
                    Some(_) => format!("Add nodes, and the data converts to {scheme} by itself"),
                    None if self.can_widen(scheme) =>
                        "There are enough now. The data converts by itself, unless a newer \
                                                       copy of the catalog has yet to be given up"
                            .to_owned(),
                    None => format!("Bring the nodes back, and the data converts to {scheme} by itself"),
                }
            ),
        }
    }

    /// Names the first few hosts with a node that takes no shards.
    fn closed_hosts(&self) -> String {
        let name = |site: &super::Site| {
            let location = &self.fleet.locations()[site.domain(Level::Host)];
            format!("{}{}{}", location.host, if location.zone.is_empty() { "" } else { " in " }, location.zone)
        };
        let hosts = BTreeSet::from_iter(self.absent.iter().chain(&self.passed_over).map(name));
        let more = if hosts.len() > LISTED_HOSTS { " and more" } else { "" };
        let listed = Vec::from_iter(hosts.into_iter().take(LISTED_HOSTS)).join(", ");
        if listed.is_empty() { listed } else { format!(" (on {listed}{more})") }
    }
}

fn stripes(count: u64) -> String {
    match count {
        0 => "data".to_owned(),
        1 => "1 stripe".to_owned(),
        _ => format!("{count} stripes"),
    }
}

fn shards_of(count: u64) -> String {
    format!("the shards of {}", stripes(count))
}
