//! The groups that need repair, the most endangered first. It does no I/O.
//!
//! A group gets here through a *diagnosis*, which takes a read of its record and a question to its nodes. When a node
//! goes down, comes back or restarts, the index says which groups that may have changed. Only those become *suspects*,
//! and are diagnosed again. So the cost of a change is that of the groups on its node, however many others there are.

use std::{collections::BTreeMap, ops::Bound};

use restripe_model::{Group, NodeId, Shard};
use roaring::RoaringBitmap;

use super::{
    diagnosis::{Degraded, Diagnosis, StripeCounts},
    index::{GroupId, GroupIndex},
    tally::Tally,
};
use crate::{
    catalog::{Record, engine::Writes, keys, record},
    placement::{Fleet, Safety},
};

/// The run of each node's process, or None for a node that is down.
pub type Runs = BTreeMap<NodeId, Option<Vec<u8>>>;

#[derive(Default)]
pub struct RepairQueue {
    index: GroupIndex,
    /// By margin, and then by the group's number.
    degraded: BTreeMap<usize, BTreeMap<u32, Degraded>>,
    tally: Tally,
    suspects: RoaringBitmap,
    /// Suspects that are being diagnosed.
    in_review: RoaringBitmap,
    /// Groups whose diagnosis is [doubtful](Degraded::is_doubtful).
    doubtful: RoaringBitmap,
    runs: Runs,
    /// How often those have changed.
    pub node_changes: u64,
}

impl RepairQueue {
    fn take_diagnosis(&mut self, number: u32) {
        self.degraded.values_mut().for_each(|groups| _ = groups.remove(&number));
        self.doubtful.remove(number);
    }

    /// Has the doubtful diagnoses made again, if no other group is waiting for one.
    pub fn reconsider(&mut self) {
        if self.suspects.is_empty() {
            self.suspects = std::mem::take(&mut self.doubtful);
        }
    }

    pub fn forget(&mut self, id: GroupId) {
        if let Some(number) = self.index.remove(id) {
            self.take_diagnosis(number);
            self.tally.remove(number);
            self.suspects.remove(number);
            self.in_review.remove(number);
        }
    }

    pub fn suspect(&mut self, id: GroupId) {
        self.suspects.extend(self.index.number(id));
    }

    /// Follows a transaction of this coordinator's.
    pub fn note_writes(&mut self, writes: &Writes, fleet: &Fleet) {
        for (key, value) in writes {
            match (GroupId::of(key), value) {
                (Some(id), Some(value)) => {
                    let group = record::body(key, value).and_then(|body| Group::from_bytes(&body));
                    group
                        .iter()
                        .filter(|group| group.is_sealed())
                        .for_each(|group| self.note_written(id, group, fleet));
                }
                (Some(id), None) => self.forget(id),
                // The content is in the trash.
                (None, None) => {
                    let Some(content) = keys::content_of(key) else { continue };
                    let groups = self.index.within(GroupId(content, 0)..=GroupId(content, u64::MAX));
                    groups.into_iter().for_each(|id| self.forget(id));
                }
                (None, Some(_)) => {}
            }
        }
    }

    /// A new group has just been seen to be whole. One that is rewritten may have been repaired only in part.
    fn note_written(&mut self, id: GroupId, group: &Group, fleet: &Fleet) {
        let (is_rewritten, number) = (self.index.number(id).is_some(), self.index.insert(id, group));
        self.take_diagnosis(number);
        let safety = self.assess(group, fleet);
        if is_rewritten || !safety.concerns.is_empty() || group.shards().any(|shard| self.is_down(shard)) {
            self.suspects.insert(number);
        }
        self.tally.set(number, safety);
    }

    fn is_down(&self, shard: &Shard) -> bool {
        self.runs.get(&shard.node) == Some(&None)
    }

    /// What a group survives by its record, if the nodes that are up have their shards.
    fn assess(&self, group: &Group, fleet: &Fleet) -> Safety {
        fleet.assess(group, &BTreeMap::new(), |shard| self.is_down(shard))
    }

    /// For a group that an audit has met and not diagnosed. Its upload may be committed without a write to it.
    pub fn note_skipped(&mut self, id: GroupId, group: &Group, fleet: &Fleet) {
        if let Some(number) = self.index.number(id).filter(|&number| self.tally.get(number).is_none()) {
            self.tally.set(number, self.assess(group, fleet));
        }
    }

    /// Follows a page of an audit, which found these groups and no others in `range`.
    pub fn note_page<'a>(
        &mut self,
        range: (Bound<GroupId>, Bound<GroupId>),
        groups: impl Iterator<Item = (GroupId, &'a Group)>,
    ) {
        // Another coordinator has deleted the others, or this one has only just written them.
        let mut others =
            RoaringBitmap::from_iter(self.index.within(range).into_iter().filter_map(|id| self.index.number(id)));
        for (id, group) in groups {
            others.remove(self.index.insert(id, group));
        }
        self.suspects |= others;
    }

    /// Makes suspects of the groups on each node that has gone, come or restarted.
    pub fn note_nodes(&mut self, runs: Runs) {
        let before = std::mem::replace(&mut self.runs, runs);
        let removed = before.keys().filter(|node| !self.runs.contains_key(node));
        let changed = self.runs.iter().filter(|&(node, run)| before.get(node) != Some(run)).map(|(node, _)| node);
        let changed = Vec::from_iter(changed.chain(removed).copied());
        // It may be the very node that these have no shard on, and lack.
        if !changed.is_empty() {
            self.suspects |= self.tally.waiting();
        }
        for node in changed {
            self.node_changes += 1;
            self.index.on(node).inspect(|&groups| self.suspects |= groups);
            // Whatever was put down to its absence is no longer known to be so.
            if self.runs.get(&node).is_some_and(Option::is_some) {
                self.degraded.values_mut().for_each(|groups| groups.retain(|_, group| !group.nodes.contains(&node)));
            }
        }
    }

    /// The diagnosis began after so many `node_changes`.
    pub fn note_diagnosis(&mut self, id: GroupId, Diagnosis { safety, degraded }: Diagnosis, node_changes: u64) {
        let Some(number) = self.index.number(id) else { return };
        self.take_diagnosis(number);
        // It may be of a record that has been replaced since. Only a review would know, so only that may promise more.
        let is_sure =
            self.in_review.contains(number) && !self.suspects.contains(number) && node_changes == self.node_changes;
        match is_sure || self.tally.get(number).is_none_or(|before| before.covers(&safety)) {
            true => self.tally.set(number, safety),
            false => _ = self.suspects.insert(number),
        }
        if node_changes != self.node_changes {
            self.suspects.insert(number);
        } else if let Some(group) = degraded {
            self.doubtful.extend(group.is_doubtful.then_some(number));
            self.degraded.entry(group.margin).or_default().insert(number, group);
        }
    }

    /// The groups on at least one node that is down, and on at least two.
    fn on_nodes_down(&self) -> [RoaringBitmap; 2] {
        let [mut once, mut twice] = <[RoaringBitmap; 2]>::default();
        for groups in self.runs.iter().filter(|(_, run)| run.is_none()).filter_map(|(&node, _)| self.index.on(node)) {
            twice |= &once & groups;
            once |= groups;
        }
        [once, twice]
    }

    /// Up to `count` suspects to diagnose, those that are likeliest to be in danger first.
    pub fn begin_review(&mut self, count: usize) -> Vec<GroupId> {
        // A review that never ended gives its groups back.
        self.suspects |= std::mem::take(&mut self.in_review);
        let [once, twice] = self.on_nodes_down();
        let likeliest = [twice, once].into_iter().map(|groups| groups & &self.suspects).find(|own| !own.is_empty());
        self.in_review = likeliest.as_ref().unwrap_or(&self.suspects).iter().take(count).collect();
        self.suspects -= &self.in_review;
        self.in_review.iter().map(|number| self.index.id(number)).collect()
    }

    pub fn end_review(&mut self) {
        self.in_review.clear();
    }

    /// How many groups wait for a diagnosis.
    pub fn suspect_count(&self) -> u64 {
        self.suspects.union_len(&self.in_review)
    }

    pub fn weakest_first(&self) -> impl Iterator<Item = &Degraded> {
        self.degraded.values().flat_map(BTreeMap::values)
    }

    /// Never more than the groups really survive, even before those on a node that has gone down are diagnosed.
    pub fn safety(&self, fleet: &Fleet) -> Safety {
        let down = fleet.sites(self.runs.iter().filter(|(_, run)| run.is_none()).map(|(&node, _)| node));
        let [on_one, _] = self.on_nodes_down();
        self.tally.total(&(on_one & (&self.suspects | &self.in_review)), fleet.count_domains(&down))
    }

    /// A suspect on a node that is down is sure to have a degraded stripe, and so counts before its diagnosis.
    pub fn counts(&self) -> StripeCounts {
        let ([once, _], mut counts) = (self.on_nodes_down(), StripeCounts::default());
        let mut undiagnosed = once & (&self.suspects | &self.in_review);
        for (&number, group) in self.degraded.values().flatten() {
            counts += group.stripes;
            undiagnosed.remove(number);
        }
        StripeCounts { degraded: counts.degraded + undiagnosed.len(), ..counts }
    }
}

#[cfg(test)]
mod tests {
    use restripe_model::ContentId;

    use super::*;
    use crate::{catalog::Transaction, samples};

    fn id(number: u8) -> GroupId {
        GroupId(ContentId::parse(&[number; 16]).unwrap(), 200)
    }

    fn fleet() -> Fleet {
        Fleet::new(samples::locations("abcdefghi"), Default::default())
    }

    fn runs(down: &[u8]) -> Runs {
        (0..9).map(|number| (samples::node(number), (!down.contains(&number)).then(Vec::new))).collect()
    }

    /// Group n is on the nodes n, n + 1 and n + 2.
    fn queue_of_seven() -> RepairQueue {
        let mut queue = RepairQueue::default();
        queue.note_nodes(runs(&[]));
        let put = |change: Transaction, n| change.put(&id(n).key(), &samples::group("2+1", &[n, n + 1, n + 2]));
        queue.note_writes(&(0..7).fold(Transaction::default(), put).writes, &fleet());
        queue
    }

    fn diagnose(queue: &mut RepairQueue, number: u8, margin: usize, node: u8) {
        let stripes = StripeCounts { degraded: 1, ..Default::default() };
        let (key, nodes) = (id(number).key(), vec![samples::node(node)]);
        let group = Degraded { key, length: 200, margin, nodes, stripes, is_doubtful: false, can_widen: false };
        queue.note_diagnosis(id(number), Diagnosis { degraded: Some(group), ..Default::default() }, queue.node_changes);
    }

    #[test]
    fn only_the_groups_of_a_node_that_changed_are_looked_at_and_the_weakest_first() {
        let mut queue = queue_of_seven();
        assert_eq!(queue.begin_review(10), []);
        queue.note_nodes(runs(&[2, 4]));
        assert_eq!((queue.counts().degraded, queue.begin_review(10)), (5, vec![id(2)]));
        diagnose(&mut queue, 2, 0, 2);
        queue.end_review();
        assert_eq!(queue.begin_review(10), [0, 1, 3, 4].map(id));
        diagnose(&mut queue, 0, 1, 2);
        let order = Vec::from_iter(queue.weakest_first().map(|group| GroupId::of(&group.key).unwrap()));
        assert_eq!((queue.counts().degraded, order), (5, vec![id(2), id(0)]));
    }

    #[test]
    fn no_diagnosis_outlasts_the_return_of_its_node_or_a_change_to_its_record() {
        let changes: [fn(&mut RepairQueue); 4] = [
            |queue| queue.note_nodes(runs(&[])),
            |queue| queue.note_writes(&Transaction::default().delete(&id(0).key()).writes, &fleet()),
            |queue| queue.note_writes(&Transaction::default().delete_content(id(0).0).writes, &fleet()),
            |queue| {
                queue.note_writes(
                    &Transaction::default().put(&id(0).key(), &samples::group("2+1", &[3, 1, 2])).writes,
                    &fleet(),
                )
            },
        ];
        for change in changes {
            let mut queue = queue_of_seven();
            queue.note_nodes(runs(&[0]));
            diagnose(&mut queue, 0, 0, 0);
            change(&mut queue);
            assert_eq!((queue.counts().degraded, queue.weakest_first().count()), (0, 0));
        }
    }

    #[test]
    fn a_diagnosis_that_rests_on_the_silence_of_a_node_that_is_up_is_made_again() {
        let mut queue = queue_of_seven();
        diagnose(&mut queue, 0, 0, 0);
        let doubtful = Degraded { is_doubtful: true, ..queue.weakest_first().next().unwrap().clone() };
        queue.note_diagnosis(id(1), Diagnosis { degraded: Some(doubtful), ..Default::default() }, queue.node_changes);
        queue.reconsider();
        assert_eq!((queue.counts().degraded, queue.begin_review(10)), (2, vec![id(1)]));
    }

    #[test]
    fn a_diagnosis_that_a_change_of_the_nodes_has_overtaken_is_made_again() {
        let mut queue = queue_of_seven();
        let began = queue.node_changes;
        queue.note_nodes(runs(&[8]));
        queue.note_diagnosis(id(0), Diagnosis::default(), began);
        assert_eq!(queue.suspect_count(), 2);
    }

    #[test]
    fn what_is_survived_falls_at_once_and_rises_only_by_a_review() {
        let (mut queue, hosts) =
            (queue_of_seven(), |queue: &RepairQueue| queue.safety(&fleet()).survives.unwrap().hosts);
        assert_eq!(hosts(&queue), 1);
        queue.note_nodes(runs(&[8]));
        assert_eq!(hosts(&queue), 0);

        let mut queue = queue_of_seven();
        let of = |nodes: &[u8]| fleet().assess(&samples::group("2+1", nodes), &BTreeMap::new(), |_| false);
        queue.note_diagnosis(id(0), Diagnosis { safety: of(&[0, 0, 1]), degraded: None }, queue.node_changes);
        for expected in [0, 1] {
            queue.note_diagnosis(id(0), Diagnosis { safety: of(&[0, 1, 2]), degraded: None }, queue.node_changes);
            assert_eq!(hosts(&queue), expected);
            queue.begin_review(10);
        }
    }
}
