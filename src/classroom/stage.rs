//! The cluster behind the page: one stored file, its conversion, and nodes that are switched off and on.

use std::collections::BTreeSet;

use anyhow::{Context, Result, ensure};
use restripe_client::{ConvertOptions, Job, Layout, Method, Route};
use restripe_codes::{Plan, Scheme};
use restripe_proto::v1::job_update::Event;
use serde::Deserialize;
use serde_json::{Value, json};

use crate::{
    classroom::{codes::Codes, scene},
    local::Throwaway,
};

const KEY: &str = "lesson";
const SHARD_BYTES: usize = 240 << 10;
const METHODS: [(&str, Method, Route); 4] = [
    ("reencode", Method::Reencode, Route::Coordinator),
    ("whole-shards", Method::WholeShards, Route::Coordinator),
    ("optimal", Method::Optimal, Route::Coordinator),
    ("direct", Method::Optimal, Route::Direct),
];

#[derive(Deserialize)]
pub struct Request {
    #[serde(flatten)]
    pub codes: Codes,
    pub method: String,
}

#[derive(Deserialize)]
pub struct Switch {
    address: String,
    stop: bool,
}

pub struct Stage {
    cluster: Throwaway,
    plan: Plan,
    bytes: Vec<u8>,
    layout: Layout,
    stopped: BTreeSet<String>,
}

impl Stage {
    pub async fn new(plan: Plan) -> Result<Self> {
        Self::on_nodes(Throwaway::nodes_for(&plan), plan).await
    }

    /// One stripe, and a node to spare.
    pub async fn for_repair(plan: Plan) -> Result<Self> {
        Self::on_nodes(plan.written().n() + 1, plan).await
    }

    async fn on_nodes(nodes: usize, plan: Plan) -> Result<Self> {
        let cluster = Throwaway::start(nodes).await?;
        let bytes = Throwaway::sample(&plan, plan.group_width() * SHARD_BYTES);
        cluster.client.put_bytes(KEY, bytes.clone(), &Throwaway::put_options(&plan)).await?;
        Ok(Self { layout: cluster.client.stat(KEY).await?, cluster, plan, bytes, stopped: BTreeSet::new() })
    }

    pub fn scene(&self) -> Value {
        scene::describe(&self.layout, &self.layout)
    }

    pub fn layout(&self) -> &Layout {
        &self.layout
    }

    /// Stops the node of the first data shard, and has that shard rebuilt.
    pub async fn lose_and_repair(&mut self) -> Result<(Job, Vec<Event>)> {
        let address = self.layout.stripes[0].shards[0].address.clone();
        self.cluster.cluster.kill_node(&address);
        self.stopped.insert(address);
        let (client, mut events) = (&self.cluster.client, Vec::new());
        let report = client.watch(&client.repair(None).await?.id, |_, more| events.extend(more)).await?.check()?;
        self.layout = client.stat(KEY).await?;
        Ok((report, events))
    }

    /// Converts the file by the `chosen` method, and a copy by each of the others.
    pub async fn convert(&mut self, chosen: &str) -> Result<Value> {
        let options =
            |method: Method, route: Route| ConvertOptions::new(self.plan.targets()[0]).method(method).route(route);
        let &(_, method, route) =
            METHODS.iter().find(|(name, ..)| *name == chosen).context("there is no such method")?;
        let (client, mut events) = (&self.cluster.client, Vec::new());
        let id = client.convert(KEY, &options(method, route)).await?.id;
        let report = client.watch(&id, |_, more| events.extend(more)).await?.check()?;
        let mut reports = Vec::new();
        for (name, method, route) in METHODS {
            reports.push(match name == chosen {
                true => (name, report.clone()),
                false => (name, self.cluster.measure(&self.plan, self.bytes.clone(), &options(method, route)).await?),
            });
        }
        let before = std::mem::replace(&mut self.layout, self.cluster.client.stat(KEY).await?);
        let shard_bytes = before.stripes[0].shards[0].size_bytes;
        let bound_bytes = report.conversion.as_ref().and_then(|conversion| conversion.bound_bytes);
        let (bars, bound) = scene::bars(&reports, shard_bytes, bound_bytes);
        Ok(json!({
            "scene": scene::describe(&before, &self.layout),
            "events": scene::events(events, shard_bytes),
            "bars": bars,
            "bound": bound,
            "report": report,
        }))
    }

    /// Stops or starts a node, and then tries to read the file.
    pub async fn switch(&mut self, Switch { address, stop }: Switch) -> Result<Value> {
        if stop {
            ensure!(
                self.cluster.cluster.kill_node(&address),
                "that node is not in the cluster any more. Reload the page"
            );
            self.stopped.insert(address);
        } else if self.stopped.remove(&address) {
            self.cluster.cluster.revive_node(&address).await?;
        }
        let read = self.cluster.fresh_client()?.get_bytes(KEY, ..).await;
        ensure!(read.iter().all(|bytes| *bytes == self.bytes), "the file read back wrong");
        let losses = self
            .layout
            .stripes
            .iter()
            .map(|stripe| stripe.shards.iter().filter(|shard| self.stopped.contains(&shard.address)).count());
        let (lost, code) = (losses.max().unwrap_or(0), self.layout.object.code.parse::<Scheme>()?);
        let (k, left) = (code.k(), code.n() - lost);
        let message = match (&read, lost) {
            (Ok(_), 0) => "The file reads back, and every byte matches.".to_owned(),
            (Ok(_), _) if code.locals() > 0 => format!(
                "The file still reads, and every byte matches. {code} survives any {} losses, and some sets of {}.",
                code.tolerance(),
                code.r()
            ),
            (Ok(_), _) => format!(
                "The file still reads, and every byte matches. A stripe has {left} shards left, and {code} needs any {k}."
            ),
            (Err(_), _) if left < k => format!(
                "The file cannot be read. A stripe has only {left} shards left: {left} equations do not determine {k} data shards."
            ),
            (Err(_), _) if code.locals() > 0 && lost > code.tolerance() => format!(
                "The file cannot be read. {left} shards are left, but a local parity says nothing of another run's data."
            ),
            (Err(error), _) => error.to_string(),
        };
        Ok(json!({"stopped": self.stopped, "reads": read.is_ok(), "message": message}))
    }
}
