//! The flow graph, with β on sliders.

use restripe_codes::{Shards, Step};
use serde::Deserialize;
use serde_json::{Value, json};

use crate::{
    classroom::{
        codes::{Codes, Problem},
        figures::flow::Graph,
    },
    units::format,
};

#[derive(Deserialize)]
pub struct Request {
    from: String,
    to: String,
    /// Slider positions. Without them, β is the plan's.
    data: Option<u64>,
    parity: Option<u64>,
}

/// The graph holds only for codes in which any k shards will do. So for local parities it is that of the codes that they
/// are cut from, with a note on how the real conversion differs.
fn without_locals(step: Step) -> Result<(Step, String), Problem> {
    let Some(local) = [step.to, step.from].into_iter().find(|code| code.locals() > 0) else {
        return Ok((step, String::new()));
    };
    let [from, to, parent] = [step.from, step.to, local].map(|code| format!("{}+{}", code.k(), code.tolerance()));
    let kept = step.conversion.stripes.iter().flat_map(|new| new.kept_parities.iter().flatten()).count();
    let note = format!(
        "{local} is {parent} with its first parity cut into {} local ones. Not any {} of its nodes give the data back, so \
         the sinks' argument fails, and no bound is proved for it. {} → {} keeps {}, and moves {} shards.",
        local.locals(),
        local.k(),
        step.from,
        step.to,
        if kept == 1 { "1 old parity".to_owned() } else { format!("{kept} old parities") },
        format::shards(step.traffic())
    );
    if from == to {
        return Err(Problem::beside("to", note));
    }
    let note = format!("{note} The graph is that of {from} → {to}.");
    Ok((Codes { from, to, plan: String::new() }.step()?, note))
}

pub fn describe(request: Request) -> Result<Value, Problem> {
    let (step, note) = without_locals(Codes { from: request.from, to: request.to, plan: String::new() }.step()?)?;
    let mut graph = Graph::of(&step).map_err(|error| Problem::beside("to", error))?;
    let (k, r, least) = (step.from.k(), step.from.r(), graph.traffic());
    // Fine enough for the plan's β, and for the least β that all nodes could share.
    let denominators = [r, step.to.r(), graph.model.new_nodes().min(k) + r, 12];
    let notches = denominators.iter().fold(1, |notches, &next| notches * *Shards::new(notches, next as u64).denom());
    let uniform = graph.model.least_uniform_traffic()?;
    if let Some((data, parity)) = request.data.zip(request.parity) {
        graph.betas[..k].fill(Shards::new(data.min(notches), notches));
        graph.betas[k..].fill(Shards::new(parity.min(notches), notches));
    }
    let slider = |betas: &[Shards]| {
        let mean = betas.iter().sum::<Shards>() / betas.len() as u64;
        json!({"notch": (mean * notches).to_integer(), "beta": format::shards(mean)})
    };
    let (sink, traffic) = (graph.model.weakest_sink(&graph.betas), graph.traffic());
    let (starves, shown) = (!graph.model.is_feasible(&graph.betas), format::shards(traffic));
    let verdict = match traffic - least.min(traffic) {
        _ if starves => {
            format!(
                "A sink starves: it gets {} of the {k} that it needs. No code can convert with this β.",
                format::shards(sink.flow)
            )
        }
        extra if extra == Shards::default() => {
            format!("Every sink gets {k}. The traffic is {shown} shards, and no β does with less.")
        }
        extra => format!(
            "Every sink gets {k}. The traffic is {shown} shards, which is {} more than the least.",
            format::number(format::float(extra))
        ),
    };
    Ok(json!({
        "svg": graph.svg(),
        "notches": notches,
        "data": slider(&graph.betas[..k]),
        "parity": slider(&graph.betas[k..]),
        "uniform_notch": (uniform.data_beta * notches as f64).round() as u64,
        "starves": starves,
        "verdict": verdict,
        "note": note,
    }))
}
