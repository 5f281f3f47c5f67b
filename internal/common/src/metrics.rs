//! What one service tells Prometheus.

use std::{collections::BTreeSet, sync::Arc, time::Duration};

use parking_lot::Mutex;
pub use prometheus_client::metrics::gauge::Gauge;
use prometheus_client::{
    metrics::{
        counter::Counter,
        family::Family,
        histogram::{Histogram, exponential_buckets},
    },
    registry::Registry,
};

type Labels = Vec<(&'static str, String)>;

/// A gauge with labels. Their values come from closed sets, ids and buckets' names, never from users' free text.
#[derive(Clone, Default)]
pub struct Gauges(Family<Labels, Gauge>, Arc<Mutex<BTreeSet<Labels>>>);

impl Gauges {
    pub fn set(&self, labels: &[(&'static str, &str)], value: u64) {
        let labels = labels.iter().map(|&(name, value)| (name, value.to_owned())).collect();
        self.0.get_or_create(&labels).set(i64::try_from(value).unwrap_or(i64::MAX));
    }

    pub fn add(&self, labels: &[(&'static str, &str)], count: i64) {
        self.0.get_or_create(&labels.iter().map(|&(name, value)| (name, value.to_owned())).collect()).inc_by(count);
    }

    /// Removes those that the last call gave and this one does not. A scrape meanwhile misses none of the others.
    pub fn replace(&self, all: Vec<(Labels, i64)>) {
        all.iter().for_each(|(labels, value)| _ = self.0.get_or_create(labels).set(*value));
        let (now, mut before) = (all.into_iter().map(|(labels, _)| labels).collect(), self.1.lock());
        before.difference(&now).for_each(|labels| _ = self.0.remove(labels));
        *before = now;
    }

    pub fn clear(&self) {
        self.0.clear();
    }
}

/// A counter with labels, whose values are as those of [`Gauges`].
#[derive(Clone, Debug, Default)]
pub struct Counters(Family<Labels, Counter>);

impl Counters {
    pub fn add(&self, labels: Labels, count: u64) {
        self.0.get_or_create(&labels).inc_by(count);
    }
}

pub struct Metrics {
    registry: Mutex<Registry>,
    payload: Family<[(&'static str, &'static str); 2], Counter>,
    latency: Family<Labels, Histogram, fn() -> Histogram>,
}

impl Default for Metrics {
    fn default() -> Self {
        let mut registry = Registry::with_prefix("restripe");
        let payload = Family::default();
        let buckets: fn() -> Histogram = || Histogram::new(exponential_buckets(0.000_25, 4.0, 9));
        let latency = Family::new_with_constructor(buckets);
        registry.register("payload_bytes", "Shard bytes moved, by purpose and direction", payload.clone());
        registry.register("rpc_duration_seconds", "Time until a call's answer begins", latency.clone());
        Self { registry: Mutex::new(registry), payload, latency }
    }
}

impl Metrics {
    pub fn gauge(&self, name: &str, help: &str) -> Gauge {
        let gauge = Gauge::default();
        self.add_gauge(name, help, &gauge);
        gauge
    }

    pub fn add_gauge(&self, name: &str, help: &str, gauge: &Gauge) {
        self.registry.lock().register(name, help, gauge.clone());
    }

    pub fn gauges(&self, name: &str, help: &str) -> Gauges {
        let gauges = Gauges::default();
        self.registry.lock().register(name, help, gauges.0.clone());
        gauges
    }

    pub fn add_counters(&self, name: &str, help: &str, counters: &Counters) {
        self.registry.lock().register(name, help, counters.0.clone());
    }

    pub fn count_payload(&self, purpose: &'static str, direction: &'static str, bytes: u64) {
        self.payload.get_or_create(&[("purpose", purpose), ("direction", direction)]).inc_by(bytes);
    }

    pub fn time_call(&self, method: &str, duration: Duration) {
        self.latency.get_or_create(&vec![("method", method.to_owned())]).observe(duration.as_secs_f64());
    }

    /// The OpenMetrics text.
    pub fn render(&self) -> String {
        let mut text = String::new();
        prometheus_client::encoding::text::encode(&mut text, &self.registry.lock()).expect("a String takes any write");
        text
    }
}
