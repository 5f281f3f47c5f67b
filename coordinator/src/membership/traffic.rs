//! The payload that the nodes have served in each of the last sixty minutes, by purpose.

use std::collections::BTreeMap;

use restripe_proto::v1;
use restripe_transfer::rpc::Purpose;

const MINUTES: usize = 60;

#[derive(Default)]
pub struct TrafficHistory(BTreeMap<(u64, &'static str), u64>);

impl TrafficHistory {
    /// Adds what a node has served between two of its answers. `minute` counts from any start.
    pub fn add(&mut self, minute: u64, before: &v1::ProbeResponse, now: &v1::ProbeResponse) {
        // A node that this coordinator has not heard before may have served it all long ago.
        for (purpose, &bytes) in now.served_bytes.iter().filter(|_| !before.run.is_empty()) {
            let earlier = before.served_bytes.get(purpose).filter(|_| before.run == now.run).unwrap_or(&0);
            if bytes > *earlier {
                *self.0.entry((minute, Purpose::from_name(purpose).name())).or_default() += bytes - earlier;
            }
        }
        self.0 = self.0.split_off(&((minute + 1).saturating_sub(MINUTES as u64), ""));
    }

    /// For each purpose, the bytes of each minute up to and including `minute`.
    pub fn until(&self, minute: u64) -> BTreeMap<&'static str, Vec<u64>> {
        let mut series = BTreeMap::new();
        for (&(own, purpose), &bytes) in &self.0 {
            if let Some(place) = (MINUTES - 1).checked_sub(minute.saturating_sub(own) as usize) {
                series.entry(purpose).or_insert_with(|| vec![0; MINUTES])[place] = bytes;
            }
        }
        series
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_new_bytes_count_and_only_for_an_hour() {
        let answer = |run: &[u8], bytes| v1::ProbeResponse {
            run: run.into(),
            served_bytes: [("get".into(), bytes)].into(),
            ..Default::default()
        };
        let mut history = TrafficHistory::default();
        history.add(0, &Default::default(), &answer(b"a", 1000));
        history.add(1, &answer(b"a", 1000), &answer(b"a", 1007));
        history.add(2, &answer(b"a", 1007), &answer(b"b", 5));
        assert_eq!(history.until(2)["get"][57..], [0, 7, 5]);
        assert_eq!(history.until(61)["get"].iter().sum::<u64>(), 5);
        assert!(history.until(62).is_empty());
    }
}
