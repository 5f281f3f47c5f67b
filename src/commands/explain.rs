//! Why a step costs what it does.

use anyhow::Result;
use restripe_codes::{Method, Shards, Slot, Step, bounds, flow::Model};
use serde::{Serialize, Serializer};

use crate::show::{self, Table};

/// A number of shards: in JSON, an integer where it is whole.
#[derive(Clone, Copy)]
pub struct Amount(pub Shards);

impl Serialize for Amount {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        if self.0.is_integer() {
            serializer.serialize_u64(self.0.to_integer())
        } else {
            serializer.serialize_f64(show::float(self.0))
        }
    }
}

#[derive(Serialize)]
pub struct Explanation {
    betas: Vec<Beta>,
    binding_cut: Option<Cut>,
    whole_shard_shards: Amount,
    access_bound_shards: Option<Amount>,
    split_bound_shards: Option<Amount>,
    /// The optimum of the linear program, and its optimum with one β for all nodes.
    flow_bound_shards: Option<f64>,
    uniform_beta_shards: Option<f64>,
}

/// Old nodes of one role from which the same amount is pulled.
#[derive(Serialize)]
struct Beta {
    role: &'static str,
    nodes: u64,
    beta_shards: Amount,
}

/// The sink that gets the least from one old stripe.
#[derive(Serialize)]
struct Cut {
    new_nodes: u64,
    data_nodes: u64,
    parity_nodes: u64,
    /// Σβ over the nodes that the sink leaves out.
    beta_shards: Amount,
    flow_shards: Amount,
}

pub fn explain(step: &Step) -> Result<Explanation> {
    let (k, n) = (step.from.k(), step.from.n());
    let mut betas: Vec<Beta> = Vec::new();
    for slot in (0..n).flat_map(|shard| (0..step.old.len()).map(move |stripe| Slot { stripe, shard })) {
        let (role, beta) = (if slot.shard < k { "data" } else { "parity" }, step.beta(slot));
        match betas.iter_mut().find(|kind| kind.role == role && kind.beta_shards.0 == beta) {
            Some(kind) => kind.nodes += 1,
            None => betas.push(Beta { role, nodes: 1, beta_shards: Amount(beta) }),
        }
    }
    let model = Model::new(step.from, step.to);
    let cut = |model: Model| {
        let own: Vec<Shards> = (0..n).map(|shard| step.beta(Slot { stripe: 0, shard })).collect();
        let sink = model.weakest_sink(&own);
        let data_nodes = sink.left_out.iter().filter(|&&node| node < k).count() as u64;
        Cut {
            new_nodes: sink.new_nodes as u64,
            data_nodes,
            parity_nodes: sink.left_out.len() as u64 - data_nodes,
            beta_shards: Amount(sink.left_out.iter().map(|&node| own[node]).sum()),
            flow_shards: Amount(sink.flow),
        }
    };
    Ok(Explanation {
        betas,
        binding_cut: model.filter(|model| model.new_nodes() > 0).map(cut),
        whole_shard_shards: Amount(step.by(Method::WholeShards)?.traffic()),
        access_bound_shards: bounds::access(step.from, step.to).map(Amount),
        split_bound_shards: bounds::split(step.from, step.to).map(Amount),
        flow_bound_shards: model.map(|model| model.least_traffic()).transpose()?.map(|optimum| optimum.traffic),
        uniform_beta_shards: model
            .map(|model| model.least_uniform_traffic())
            .transpose()?
            .map(|optimum| optimum.traffic),
    })
}

impl Explanation {
    pub fn describe(&self, step: &Step) -> String {
        let mut betas = Table::new(&["OLD NODES", ">COUNT", ">β"]);
        self.betas
            .iter()
            .for_each(|kind| betas.row([kind.role.to_owned(), kind.nodes.to_string(), kind.beta_shards.0.to_string()]));

        let reencode = show::float(bounds::reencode(step.from, step.to));
        let rows = [
            ("re-encoding", Some(reencode)),
            ("whole shards (access-optimal)", Some(show::float(self.whole_shard_shards.0))),
            ("one β for all nodes", self.uniform_beta_shards),
            ("this plan", Some(show::float(step.traffic()))),
            ("the bound, by linear program", self.flow_bound_shards),
            ("the bound for a split", self.split_bound_shards.map(|amount| show::float(amount.0))),
            ("the direct route", Some(show::float(step.direct_traffic()))),
        ];
        let mut methods = Table::new(&["METHOD", ">TRAFFIC", ""]);
        for (name, traffic) in rows.into_iter().filter_map(|(name, traffic)| Some((name, traffic?))) {
            methods.row([name.to_owned(), show::number(traffic), show::bar(traffic, reencode)]);
        }
        let heading = format!("{} → {}: β is how much of its shard a node sends.", step.from, step.to);
        format!("{heading}\n\n{betas}\n\n{}\n\n{methods}", self.describe_cut(step))
    }

    fn describe_cut(&self, step: &Step) -> String {
        match (&self.binding_cut, self.flow_bound_shards) {
            (Some(cut), _) => format!(
                "The binding cut: a reader takes {}, and does without {} and {} of one old stripe.\n\
                 β over those must add up to {}, and it adds up to {}. The flow to that reader is {} of the {} needed.",
                show::count(cut.new_nodes, "new node"),
                show::count(cut.data_nodes, "data node"),
                show::count(cut.parity_nodes, "parity node"),
                cut.new_nodes,
                cut.beta_shards.0,
                cut.flow_shards.0,
                step.from.k()
            ),
            (None, Some(_)) => "No cut binds: nothing new is written, so nothing has to flow.".to_owned(),
            (None, None) => {
                "The flow model covers merges and same-k changes of codes k+r, so no cut is known to bind here."
                    .to_owned()
            }
        }
    }
}
