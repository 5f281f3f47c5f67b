//! Which values a read of a key may return, given the writes that overlap it.

use std::collections::{BTreeMap, BTreeSet};

use bytes::Bytes;

use crate::history::History;

/// None is a key that is absent.
pub type Value = Option<Bytes>;

struct Write {
    value: Value,
    began: u64,
    /// When it was known to have happened. One that failed may still take effect at any time.
    settled: u64,
    /// To its writer. One that has only been seen may not have reached the copies of the catalog.
    is_acknowledged: bool,
}

impl Write {
    fn new(value: Value, began: u64) -> Self {
        Self { value, began, settled: u64::MAX, is_acknowledged: false }
    }
}

#[derive(Default)]
pub struct Model {
    clock: u64,
    keys: BTreeMap<String, Vec<Write>>,
    /// Reads that began before this may have met a catalog that was missing or had gone back.
    unsure_until: u64,
    /// Keys that were written between a backup and its restore, and not since. They may be lost.
    voided: BTreeSet<String>,
    /// Keys with a record whose name has rotted. They may seem to be absent until it is mended.
    hidden: BTreeSet<String>,
    /// Of the keys that have versions.
    pub histories: BTreeMap<String, History>,
}

impl Model {
    pub fn tick(&mut self) -> u64 {
        self.clock += 1;
        self.clock
    }

    fn writes(&mut self, key: &str) -> &mut Vec<Write> {
        self.keys
            .entry(key.to_owned())
            .or_insert_with(|| vec![Write { value: None, began: 0, settled: 0, is_acknowledged: true }])
    }

    pub fn keys(&self) -> Vec<String> {
        self.keys.keys().cloned().collect()
    }

    pub fn begin_write(&mut self, key: &str, value: Value) -> usize {
        let began = self.tick();
        self.writes(key).push(Write::new(value, began));
        self.writes(key).len() - 1
    }

    pub fn acknowledge(&mut self, key: &str, write: usize) {
        self.writes(key)[write].is_acknowledged = true;
        self.settle(key, write);
    }

    fn settle(&mut self, key: &str, write: usize) {
        let now = self.tick();
        let Write { began, settled, .. } = &mut self.writes(key)[write];
        *settled = now.min(*settled);
        if *began > self.unsure_until {
            self.voided.remove(key);
        }
    }

    pub fn lose_the_catalog(&mut self) {
        self.unsure_until = u64::MAX;
    }

    pub fn is_catalog_lost(&self) -> bool {
        self.unsure_until == u64::MAX
    }

    /// Whether a call that began then has met only a catalog that is whole.
    pub fn is_sure_since(&self, began: u64) -> bool {
        began > self.unsure_until
    }

    /// The catalog is back with every write that was acknowledged.
    pub fn recover(&mut self) {
        self.unsure_until = self.tick();
        self.keys
            .values_mut()
            .flatten()
            .filter(|write| !write.is_acknowledged)
            .for_each(|write| write.settled = u64::MAX);
    }

    /// The catalog is back as it was at some moment after `backed_up`.
    pub fn restore(&mut self, backed_up: u64) {
        self.unsure_until = self.tick();
        self.histories.values_mut().for_each(|own| own.is_void |= own.doubts > 0 || own.changed > backed_up);
        for (key, writes) in
            self.keys.iter_mut().filter(|(_, writes)| writes.iter().any(|write| write.settled > backed_up))
        {
            self.voided.insert(key.clone());
            let again = |write: &Write| Write::new(write.value.clone(), self.unsure_until);
            writes.extend(writes.iter().map(again).collect::<Vec<Write>>());
        }
    }

    pub fn hide(&mut self, key: &str) {
        self.hidden.insert(key.to_owned());
    }

    pub fn has_hidden(&self) -> bool {
        !self.hidden.is_empty()
    }

    /// Only once no read is under way.
    pub fn mend(&mut self) {
        self.hidden.clear();
    }

    pub fn may_be_lost(&self, key: &str) -> bool {
        self.voided.contains(key)
    }

    /// Whether a read that began at `began`, and has just ended, may have returned `value`.
    pub fn allows(&mut self, key: &str, began: u64, value: &Value) -> bool {
        if value.is_none() && self.hidden.contains(key) {
            return true;
        }
        if began < self.unsure_until {
            return self.writes(key).iter().any(|write| write.value == *value);
        }
        let writes = self.writes(key);
        let is_replaced = |old: &Write| writes.iter().any(|new| old.settled < new.began && new.settled < began);
        let candidates: Vec<usize> =
            (0..writes.len()).filter(|&index| writes[index].value == *value && !is_replaced(&writes[index])).collect();
        // A write that has been seen has happened.
        if let [only] = candidates[..] {
            self.settle(key, only);
        }
        !candidates.is_empty()
    }
}

#[test]
fn the_model_forbids_stale_and_invented_values() {
    let (mut model, [a, b]) = (Model::default(), ["a", "b"].map(|text| Some(Bytes::from(text))));
    let first = model.begin_write("x", a.clone());
    model.acknowledge("x", first);
    model.begin_write("x", b.clone());
    let mut read = |value: &Value| {
        let now = model.tick();
        model.allows("x", now, value)
    };
    assert_eq!([&None, &Some("c".into()), &a, &b, &a].map(&mut read), [false, false, true, true, false]);
}

#[test]
fn a_restore_excuses_only_the_keys_that_were_written_since_its_backup() {
    let (mut model, value) = (Model::default(), Some(Bytes::from("a")));
    let mut put = |key: &str| {
        let write = model.begin_write(key, value.clone());
        model.acknowledge(key, write);
        model.tick()
    };
    let (backed_up, _) = (put("old"), put("new"));
    model.lose_the_catalog();
    model.restore(backed_up);
    let now = model.tick();
    assert_eq!(
        ["old", "new"].map(|key| (model.may_be_lost(key), model.allows(key, now, &None))),
        [(false, false), (true, true)]
    );
}
