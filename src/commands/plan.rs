//! What a chain of conversions would cost.

use anyhow::Result;
use restripe_codes::{Method, Plan, Scheme, Step, bounds};
use restripe_common::Error;
use restripe_model::{limits, plan_for};
use serde::Serialize;

use super::explain::{self, Amount, Explanation};
use crate::{
    args,
    classroom::figures,
    show::{self, Table},
    units::parse,
};

/// `--matrices` prints every entry, zeros too.
const MAX_PRINTED_ENTRIES: usize = 50_000_000;

#[derive(Serialize)]
struct Report {
    alpha: usize,
    /// The split that the shards are laid out for, in the place of any raises.
    split_for: Option<String>,
    /// What is read to rebuild a data shard of the code that is written, on average.
    repair_shards: Amount,
    steps: Vec<StepReport>,
}

#[derive(Serialize)]
struct StepReport {
    from: String,
    to: String,
    family: &'static str,
    old_stripes: usize,
    new_stripes: usize,
    read_shards: Amount,
    written_shards: Amount,
    bound_shards: Option<Amount>,
    reencode_shards: Amount,
    direct_shards: Amount,
    /// The same as in the report, for the new code.
    repair_shards: Amount,
    #[serde(flatten)]
    explanation: Option<Explanation>,
    #[serde(skip_serializing_if = "Option::is_none")]
    matrices: Option<Vec<Vec<Vec<u8>>>>,
}

pub fn run(args: &args::Plan, as_json: bool) -> Result<()> {
    let codes: Vec<Scheme> = args.codes.iter().flat_map(|codes| codes.0.clone()).collect();
    let Some((&written, route)) = codes.split_first().filter(|(_, route)| !route.is_empty()) else {
        return Err(Error::invalid(
            "give the code that is written and at least one that it becomes, such as `plan 6+3 12+3`",
        )
        .into());
    };
    limits::at_most("the number of steps", route.len(), 16)?;
    let planned = if args.plan.is_some() { parse::planned(written, args.plan.as_slice()) } else { route.to_vec() };
    let plan = plan_for(written, &planned, args.cheap_repair)?;
    let steps = plan.steps(route, Method::Optimal)?;
    if args.matrices {
        let entries =
            |step: &Step| step.conversion.stripes.len() * step.to.k() * step.to.r() * plan.alpha() * plan.alpha();
        limits::at_most(
            "the number of entries in these matrices",
            steps.iter().map(entries).sum(),
            MAX_PRINTED_ENTRIES,
        )?;
    }
    let report = |step: &Step| {
        anyhow::Ok(StepReport {
            from: step.from.to_string(),
            to: step.to.to_string(),
            family: step.conversion.stripes[0].code.family().name(),
            old_stripes: step.old.len(),
            new_stripes: step.conversion.stripes.len(),
            read_shards: Amount(step.read()),
            written_shards: Amount(step.written()),
            bound_shards: bounds::least(step.from, step.to).map(Amount),
            reencode_shards: Amount(bounds::reencode(step.from, step.to)),
            direct_shards: Amount(step.direct_traffic()),
            repair_shards: Amount(step.conversion.stripes[0].code.repair_cost()),
            explanation: args.explain.then(|| explain::explain(step)).transpose()?,
            matrices: args
                .matrices
                .then(|| step.conversion.stripes.iter().map(|stripe| stripe.code.matrix()).collect()),
        })
    };
    let report = Report {
        alpha: plan.alpha(),
        split_for: plan.split().map(|to| to.to_string()),
        repair_shards: Amount(plan.code().repair_cost()),
        steps: steps.iter().map(report).collect::<Result<_>>()?,
    };
    if let Some(path) = &args.svg {
        figures::write(path, &figures::flow::Graph::of(&steps[0])?.svg())?;
    }
    show::result(as_json, &report, |report| describe(report, &plan, &steps))
}

fn describe(report: &Report, plan: &Plan, steps: &[Step]) -> String {
    let mut table =
        Table::new(&["STEP", "STRIPES", "FAMILY", ">READ", ">WRITTEN", ">TRAFFIC", ">BOUND", ">RE-ENCODE", ">DIRECT"]);
    let mut details = Vec::new();
    for (row, step) in report.steps.iter().zip(steps) {
        let names = [
            format!("{} → {}", row.from, row.to),
            format!("{} → {}", row.old_stripes, row.new_stripes),
            row.family.to_owned(),
        ];
        let amounts = [
            Some(row.read_shards),
            Some(row.written_shards),
            Some(Amount(step.traffic())),
            row.bound_shards,
            Some(row.reencode_shards),
            Some(row.direct_shards),
        ];
        table.row(
            names
                .into_iter()
                .chain(amounts.map(|amount| amount.map_or("unknown".to_owned(), |amount| amount.0.to_string()))),
        );
        details.extend(row.explanation.as_ref().map(|explanation| explanation.describe(step)));
        for (index, matrix) in row.matrices.iter().flatten().enumerate() {
            details.push(describe_matrix(&format!("{}, new stripe {index}", row.to), matrix, report.alpha));
        }
    }
    let heading =
        format!("Traffic in shards. Each shard is cut into α = {}.", show::count(report.alpha as u64, "subsymbol"));
    let repairs = [(plan.written().to_string(), report.repair_shards)]
        .into_iter()
        .chain(report.steps.iter().map(|step| (step.to.clone(), step.repair_shards)))
        .map(|(code, shards)| format!("{} at {code}", show::number(show::float(shards.0))));
    let repairs = format!("Shards read to rebuild a data shard: {}.", Vec::from_iter(repairs).join(", "));
    [heading, table.to_string(), repairs]
        .into_iter()
        .chain(describe_layout(plan))
        .chain(details)
        .collect::<Vec<_>>()
        .join("\n\n")
}

/// Says which layout was taken, where the plan asks for more than one can give.
fn describe_layout(plan: &Plan) -> Option<String> {
    let (targets, name) = (plan.targets(), |to: Scheme| format!("the split into {to}"));
    let raises = targets.iter().any(|target| target.tolerance() > plan.written().tolerance());
    let raising = raises.then(|| "raising r".to_owned());
    let splits = targets.iter().copied().filter(|&target| plan.for_split(target).is_some()).map(name);
    let taken = plan.split().map(name).or(raising.clone()).unwrap_or("whole shards".to_owned());
    let mut others = Vec::from_iter(raising.into_iter().chain(splits).filter(|other| *other != taken));
    others.dedup();
    (!others.is_empty()).then(|| {
        format!(
            "One layout cannot serve every step. The shards are laid out for {taken}, and not for {},\n\
             because that moves least over the whole plan.",
            others.join(" or ")
        )
    })
}

fn describe_matrix(title: &str, matrix: &[Vec<u8>], alpha: usize) -> String {
    let entry = |&value: &u8| if value == 0 { " .".to_owned() } else { format!("{value:02x}") };
    let line = |(index, row): (usize, &Vec<u8>)| {
        let shards: Vec<String> =
            row.chunks(alpha).map(|shard| shard.iter().map(entry).collect::<Vec<String>>().join(" ")).collect();
        format!(
            "\n  {:<7}{}",
            format!("p{}.{}", index / alpha, index % alpha),
            shards.join(if alpha == 1 { " " } else { " | " })
        )
    };
    format!(
        "{title}: row pJ.C is subsymbol C of parity J, over the data shards in order, in hex.{}",
        matrix.iter().enumerate().map(line).collect::<String>()
    )
}
