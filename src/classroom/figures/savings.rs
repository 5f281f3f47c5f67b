//! When a merge pays: the share of re-encoding's reads that it saves, in theory and as measured.

use anyhow::Result;
use futures::{StreamExt, TryStreamExt, stream};
use restripe_client::{ConvertOptions, Method, Scheme};
use restripe_codes::Plan;
use serde::Serialize;

use super::{BLUE, Canvas, FAINT, GREEN, Ink, MUTED, PAPER, PURPLE, RED, TEXT};
use crate::local::Throwaway;

const K: usize = 8;
const CURVES: [(usize, &str, Ink); 4] =
    [(8, "≥ 1", RED), (4, "= 1/2", PURPLE), (2, "= 1/4", GREEN), (1, "= 1/8", BLUE)];
const METHODS: [(Method, &str); 2] = [(Method::Optimal, "bandwidth-optimal"), (Method::WholeShards, "access-optimal")];
const CURVE_STEPS: usize = 80;

#[derive(Serialize)]
pub struct Measurement {
    pub method: &'static str,
    pub from: String,
    pub to: String,
    pub r_over_k: f64,
    pub new_r_over_k: f64,
    pub read_bytes: u64,
    /// What re-encoding reads.
    pub object_bytes: u64,
    pub savings: f64,
    pub predicted_savings: f64,
}

/// For old and new parities as shares of the old k.
fn predicted(method: Method, old: f64, new: f64) -> f64 {
    match method {
        _ if new <= old => (1.0 - new).max(0.0),
        Method::Optimal => (old * (1.0 / new - 1.0)).max(0.0),
        _ => 0.0,
    }
}

fn share(parities: usize) -> f64 {
    parities as f64 / K as f64
}

/// The curve's corners too: an access-optimal one falls straight down.
fn curve(method: Method, r: usize) -> impl Iterator<Item = (f64, f64)> {
    let steps = (0..=CURVE_STEPS * 9 / 8).map(|step| step as f64 / CURVE_STEPS as f64);
    steps
        .flat_map(move |x| [Some(x), (x == share(r)).then_some(x + 1e-9)])
        .flatten()
        .map(move |x| (x, predicted(method, share(r), x)))
}

/// Merges pairs of stripes on a throwaway cluster, for every r' on every curve.
pub async fn measure() -> Result<Vec<Measurement>> {
    let cluster = &Throwaway::start(3 * K).await?;
    let mut cases = Vec::new();
    for (method, name) in METHODS {
        cases.extend(CURVES.iter().flat_map(|&(r, ..)| (1..=K).map(move |new_r| (method, name, r, new_r))));
    }
    let one = |(method, name, r, new_r): (Method, &'static str, usize, usize)| async move {
        let (from, to) = (Scheme::new(K, r)?, Scheme::new(2 * K, new_r)?);
        let plan = Plan::new(from, &[to])?;
        let bytes = Throwaway::sample(&plan, 128 << 10);
        let object_bytes = bytes.len() as u64;
        let read_bytes =
            cluster.measure(&plan, bytes, &ConvertOptions::new(to).method(method)).await?.traffic.read_bytes;
        anyhow::Ok(Measurement {
            method: name,
            from: from.to_string(),
            to: to.to_string(),
            r_over_k: share(r),
            new_r_over_k: share(new_r),
            read_bytes,
            object_bytes,
            savings: 1.0 - read_bytes as f64 / object_bytes as f64,
            predicted_savings: predicted(method, share(r), share(new_r)),
        })
    };
    stream::iter(Vec::from_iter(cases.into_iter().map(one))).buffered(8).try_collect().await
}

pub fn csv(measurements: &[Measurement]) -> String {
    let mut text = "source,method,r_over_k,new_r_over_k,savings,from,to,read_bytes,object_bytes\n".to_owned();
    for ((method, name), (r, ..)) in METHODS.into_iter().flat_map(|method| CURVES.map(|curve| (method, curve))) {
        text.extend(curve(method, r).map(|(x, y)| format!("theory,{name},{},{x},{y:.6},,,,\n", share(r))));
    }
    for Measurement { method, from, to, r_over_k, new_r_over_k, read_bytes, object_bytes, savings, .. } in measurements
    {
        text += &format!(
            "measured,{method},{r_over_k},{new_r_over_k},{savings:.6},{from},{to},{read_bytes},{object_bytes}\n"
        );
    }
    text
}

fn marker(canvas: &mut Canvas, at: (f64, f64), ink: Ink, is_optimal: bool) {
    match is_optimal {
        true => canvas.pill(at, (11.0, 11.0), 6.0, ink, ink),
        false => canvas.pill(at, (19.0, 19.0), 0.0, PAPER, ink),
    }
}

pub fn svg(measurements: &[Measurement]) -> String {
    let (mut canvas, at) = (Canvas::default(), |(x, y): (f64, f64)| (100.0 + 800.0 * x, 520.0 - 450.0 * y));
    for quarter in (0..=4).map(|quarter| f64::from(quarter) / 4.0) {
        canvas.line(&[at((0.0, quarter)), at((1.125, quarter))], FAINT, 1.0, false);
        canvas.line(&[at((quarter, 0.0)), at((quarter, 1.0))], FAINT, 1.0, false);
        canvas.text((86.0, at((0.0, quarter)).1), "end", 18.0, MUTED, &format!("{}%", quarter * 100.0));
        canvas.text((at((quarter, 0.0)).0, 548.0), "middle", 18.0, MUTED, &quarter.to_string());
    }
    canvas.text((550.0, 582.0), "middle", 20.0, TEXT, "r′/k: new parities for each data shard of an old stripe");
    for (index, (r, name, ink)) in CURVES.into_iter().enumerate() {
        for (method, _) in METHODS {
            // Every curve runs along the first until r′ passes its r.
            let own = curve(method, r).filter(|&(x, _)| r == K || x >= share(r)).map(at);
            canvas.line(&Vec::from_iter(own), ink, 3.0, method != Method::Optimal);
        }
        let y = 100.0 + 30.0 * index as f64;
        canvas.line(&[(720.0, y), (760.0, y)], ink, 3.0, false);
        canvas.text((772.0, y), "start", 19.0, TEXT, &format!("r/k {name}"));
    }
    for (index, (method, name)) in METHODS.into_iter().enumerate().rev() {
        let (is_optimal, y) = (method == Method::Optimal, 235.0 + 30.0 * index as f64);
        for (r, _, ink) in CURVES {
            let own = measurements.iter().filter(|point| point.method == name && point.r_over_k == share(r));
            own.for_each(|point| marker(&mut canvas, at((point.new_r_over_k, point.savings)), ink, is_optimal));
        }
        canvas.line(&[(700.0, y), (760.0, y)], TEXT, 3.0, !is_optimal);
        (!measurements.is_empty()).then(|| marker(&mut canvas, (730.0, y), TEXT, is_optimal));
        canvas.text((772.0, y), "start", 19.0, TEXT, name);
    }
    if !measurements.is_empty() {
        canvas.text((772.0, 295.0), "start", 17.0, MUTED, "points: measured, at k = 8");
    }
    let title = "Reads that a merge saves, against re-encoding";
    canvas.text((25.0, 30.0), "start", 22.0, TEXT, title);
    canvas.finish(title, (1040.0, 610.0))
}
