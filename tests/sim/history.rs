//! Which versions a key may have, given the changes that one user has made to it in turn.
//!
//! While every change has had its answer, the list is known exactly. One with no answer may land at any later time,
//! and from then on only this is sure: what was acknowledged stays, in its order, until someone may have removed it.

use bytes::Bytes;

use crate::{machine::Verdict, model::Value, user::ensure};

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Protected {
    No,
    ByGovernance,
    ByCompliance,
    ByHold,
}

#[derive(Clone, Debug)]
pub struct Version {
    pub id: String,
    /// None is a delete marker.
    pub value: Value,
    pub modified_ms: u64,
    pub protected: Protected,
    /// Nothing that has been asked for could have removed it.
    pub is_promised: bool,
}

#[derive(Clone, Debug, Default)]
pub struct History {
    /// Those that were acknowledged, and whose removal was not. The latest is last.
    pub versions: Vec<Version>,
    /// All that anyone has tried to store.
    pub written: Vec<Bytes>,
    /// Changes that are under way, or have had no answer.
    pub doubts: usize,
    /// When, on the model's clock, the last change was answered.
    pub changed: u64,
    /// It was changed between a backup and its restore, so any version of it may be lost.
    pub is_void: bool,
}

impl History {
    pub fn is_exact(&self) -> bool {
        self.doubts == 0 && !self.is_void
    }

    pub fn add(&mut self, version: Version) {
        // A new null version takes the place of the old one.
        self.versions.retain(|own| own.id != version.id);
        self.versions.push(version);
    }

    /// Takes back the promise of the version `id`.
    pub fn endanger(&mut self, id: &str) {
        self.versions.iter_mut().filter(|own| own.id == id).for_each(|own| own.is_promised = false);
    }

    /// The versions that were the latest at their own time, by every reading of a clock that jumps.
    pub fn landmarks(&self) -> Vec<&Version> {
        let is_older_than_the_rest = |index: usize| {
            self.versions[index + 1..].iter().all(|later| later.modified_ms > self.versions[index].modified_ms)
        };
        (0..self.versions.len()).filter(|&index| is_older_than_the_rest(index)).map(|at| &self.versions[at]).collect()
    }

    /// `found` has the id and the value of each version, with the latest last.
    pub fn check(&self, key: &str, found: &[(String, Value)]) -> Verdict {
        for (id, bytes) in found.iter().filter_map(|(id, value)| Some((id, value.as_ref()?))) {
            ensure(self.written.contains(bytes), format!("version {id} of {key} reads back wrong"))?;
        }
        let mut rest = found.iter();
        for own in self.versions.iter().filter(|own| !self.is_void && (own.is_promised || self.is_exact())) {
            let is_there = rest.any(|(id, value)| (id, value) == (&own.id, &own.value));
            ensure(is_there, format!("version {} of {key} is lost", own.id))?;
        }
        ensure(!self.is_exact() || found.len() == self.versions.len(), format!("{key} reads back wrong: too many"))
    }
}

#[test]
fn a_history_forbids_lost_swapped_and_invented_versions() {
    let pair = |id: &str| (id.to_owned(), Some(Bytes::from(id.to_owned())));
    let mut history = History { written: ["a", "b", "c"].map(Bytes::from).into(), ..Default::default() };
    for (id, value) in ["a", "b"].map(pair) {
        history.add(Version { id, value, modified_ms: 0, protected: Protected::No, is_promised: true });
    }
    let allowed = |history: &History| {
        let is_allowed = |ids: &&str| history.check("x", &Vec::from_iter(ids.split(' ').map(pair))).is_ok();
        Vec::from_iter(["a b", "a", "b", "b a", "a b c", "a b d"].into_iter().filter(is_allowed))
    };
    assert_eq!(allowed(&history), ["a b"]);
    history.doubts = 1;
    assert_eq!(allowed(&history), ["a b", "a b c"]);
    history.endanger("a");
    assert_eq!(allowed(&history), ["a b", "b", "b a", "a b c"]);
}
