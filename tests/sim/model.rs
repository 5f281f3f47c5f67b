//! Which values a read of a key may return, given the writes that overlap it.

use std::collections::BTreeMap;

use bytes::Bytes;

/// None is a key that is absent.
pub type Value = Option<Bytes>;

struct Write {
    value: Value,
    began: u64,
    /// When it was known to have happened. One that failed may still take effect at any time.
    settled: u64,
}

#[derive(Default)]
pub struct Model {
    clock: u64,
    keys: BTreeMap<String, Vec<Write>>,
}

impl Model {
    pub fn tick(&mut self) -> u64 {
        self.clock += 1;
        self.clock
    }

    fn writes(&mut self, key: &str) -> &mut Vec<Write> {
        self.keys.entry(key.to_owned()).or_insert_with(|| vec![Write { value: None, began: 0, settled: 0 }])
    }

    pub fn keys(&self) -> Vec<String> {
        self.keys.keys().cloned().collect()
    }

    pub fn begin_write(&mut self, key: &str, value: Value) -> usize {
        let began = self.tick();
        self.writes(key).push(Write { value, began, settled: u64::MAX });
        self.writes(key).len() - 1
    }

    pub fn acknowledge(&mut self, key: &str, write: usize) {
        let now = self.tick();
        let settled = &mut self.writes(key)[write].settled;
        *settled = now.min(*settled);
    }

    /// Whether a read that began at `began`, and has just ended, may have returned `value`.
    pub fn allows(&mut self, key: &str, began: u64, value: &Value) -> bool {
        let writes = self.writes(key);
        let is_replaced = |old: &Write| writes.iter().any(|new| old.settled < new.began && new.settled < began);
        let candidates: Vec<usize> =
            (0..writes.len()).filter(|&index| writes[index].value == *value && !is_replaced(&writes[index])).collect();
        // A write that has been seen has happened.
        if let [only] = candidates[..] {
            self.acknowledge(key, only);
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
