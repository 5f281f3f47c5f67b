//! Which codes to use, and the commands that put them to work.

use std::{fs::File, io::Read, path::Path};

use anyhow::{Context, Result};
use restripe_codes::Scheme;
use restripe_common::Error;
use restripe_model::{limits, plan_for};
use serde_json::{Value, json};

use super::input::is_dash;
use crate::{
    advice::{
        Advice, Alternative, Needs, Stage, advise, alternatives,
        rates::{MAX_FILE_BYTES, Rate, parse_csv, percent},
    },
    args::advise::Advise,
    show::{self, Table},
    units::format,
};

pub fn run(args: &Advise, as_json: bool) -> Result<()> {
    let needs = Needs {
        nodes: args.nodes,
        hosts: args.hosts,
        zones: args.zones,
        nines: args.nines,
        repair_time: args.repair_time,
        cheap_repair: args.cheap_repair,
    };
    let rates = match &args.failure_rates {
        Some(path) => read_rates(path).with_context(|| format!("cannot use {}", path.display()))?,
        None => Vec::from_iter(args.failure_rate.map(|per_year| Rate { age_days: 0, per_year })),
    };
    let advice = advise(&needs, &rates)?;
    let (others, mut report) = (alternatives(&needs, &advice), report(&needs, &advice));
    report["alternatives"] = json!(others);
    show::result(as_json, &report, |_| describe(&needs, &advice, &others))
}

fn read_rates(path: &Path) -> Result<Vec<Rate>> {
    let file: Box<dyn Read> = if is_dash(path) { Box::new(std::io::stdin()) } else { Box::new(File::open(path)?) };
    let mut bytes = Vec::new();
    file.take(MAX_FILE_BYTES + 1).read_to_end(&mut bytes)?;
    limits::at_most("its size in bytes", bytes.len() as u64, MAX_FILE_BYTES)?;
    Ok(parse_csv(&bytes).map_err(Error::invalid)?)
}

fn report(needs: &Needs, advice: &Advice) -> Value {
    let step = |stage: &Stage| {
        json!({
            "from_age_days": stage.rate.age_days,
            "failure_rate": stage.rate.per_year,
            "code": stage.code.to_string(),
            "losses_per_year": stage.losses_per_year,
            "repair_shards": stage.repair_shards,
            "space": Advice::space(stage.code),
            "cheapest_alone": stage.cheapest_alone.to_string(),
            "traffic": stage.traffic.map(|traffic| {
                json!({"coordinator": traffic.optimal, "direct": traffic.direct, "reencode": traffic.reencode})
            }),
        })
    };
    json!({
        "code": advice.stages[0].code.to_string(),
        "plan": Vec::from_iter(advice.planned.iter().map(Scheme::to_string)),
        "steps": Vec::from_iter(advice.stages.iter().map(step)),
        "fixed_code": advice.fixed.to_string(),
        "space_saved": advice.saving(),
        "commands": commands(needs, advice),
        "assumptions": assumptions(needs, advice),
    })
}

fn commands(needs: &Needs, advice: &Advice) -> Vec<String> {
    let (code, planned) = (advice.stages[0].code, Vec::from_iter(advice.planned.iter().map(Scheme::to_string)));
    let flags = format!(
        "--code {code}{}",
        if planned.is_empty() { String::new() } else { format!(" --plan {}", planned.join(",")) }
    );
    // The default plan doubles the width, which pads objects for a merge that may have no room here.
    let default = plan_for(code, &[], needs.cheap_repair);
    let has_room = default.is_ok_and(|plan| plan.targets().iter().all(|&merged| needs.fits(merged)));
    let flags = if planned.is_empty() && !has_room { format!("{flags} --plan {code}") } else { flags };
    let flags = flags + if needs.cheap_repair { " --cheap-repair" } else { "" };
    let mut lines = vec![format!("restripe put FILE KEY {flags}"), format!("restripe gateway {flags}")];
    let rule = advice.changes().map(|(stage, _)| format!(" --after {}d --to {}", stage.rate.age_days, stage.code));
    lines.extend(
        (!planned.is_empty())
            .then(|| format!("restripe lifecycle set ageing --prefix BUCKET/{}", String::from_iter(rule))),
    );
    lines
}

fn assumptions(needs: &Needs, advice: &Advice) -> Vec<String> {
    let widest = advice.stages.iter().map(|stage| stage.code).max_by_key(|code| code.n()).unwrap_or(advice.fixed);
    let mut lines = vec![
        "A stripe of n = k + r shards is lost n·C(n−1, r)·λ·(λT)^r times a year, at failure rate λ and repair time T."
            .to_owned(),
        "Disks fail independently. Real failures come together, so this compares codes better than it predicts losses."
            .to_owned(),
        "The target is for one stripe. A cluster loses some stripe more often.".to_owned(),
        match (needs.cheap_repair, format::age(needs.repair_time.as_secs())) {
            (true, time) => {
                format!("A repair would take {time} if it read k shards, and is quicker by as much as it reads less.")
            }
            (false, time) => format!(
                "A repair takes {time} whatever the code, though at {widest} it reads {} for each that it rebuilds.",
                show::count(widest.k() as u64, "shard")
            ),
        },
    ];
    if advice.stages.len() > 1 {
        lines.push(
            "Data is as old as its disks, since a rule goes by an object's age. On older disks, use the later code."
                .to_owned(),
        );
    }
    if advice.stages.windows(2).any(|pair| pair[0].code.k() != pair[1].code.k()) {
        lines.push(
            "The traffic is payload alone. Where k changes on few nodes, some data shards may also have to move."
                .to_owned(),
        );
    }
    if let Some((name, count)) = needs.widest_domain() {
        lines.push(format!(
            "The nodes are spread evenly over {count} {name}s. Every code survives the loss of one, and has room to \
             rebuild a disk. `restripe coordinator --survive {name}` holds the cluster to that."
        ));
    }
    if widest.n() == needs.nodes {
        lines.push(format!(
            "{widest} uses every node, so repairs and writes wait until a failed one is replaced. To keep one spare, ask for --nodes {}.",
            needs.nodes - 1
        ));
    }
    lines
}

fn age(days: u64) -> String {
    if days.is_multiple_of(365) { show::count(days / 365, "year") } else { show::count(days, "day") }
}

fn describe(needs: &Needs, advice: &Advice, others: &[Alternative]) -> String {
    let mut table = Table::new(&[
        "FROM AGE",
        ">FAILURE RATE",
        "CODE",
        ">SPACE",
        ">REPAIR READS",
        ">LOSSES A YEAR",
        "CHEAPEST ALONE",
    ]);
    for Stage { rate, code, losses_per_year, repair_shards, cheapest_alone, .. } in &advice.stages {
        let (space, losses) = (format!("{:.3}", Advice::space(*code)), format!("{losses_per_year:.1e}"));
        table.row([
            age(rate.age_days),
            percent(rate.per_year),
            code.to_string(),
            space,
            show::number(*repair_shards),
            losses,
            cheapest_alone.to_string(),
        ]);
    }
    let mut parts = vec![
        format!("The codes that meet {} nines on {} nodes in the least space:", needs.nines, needs.nodes),
        table.to_string(),
    ];
    if advice.stages.iter().any(|stage| stage.code != stage.cheapest_alone) {
        parts.push(
            "Where a code is not the cheapest for its age alone, no one plan makes the changes to and from that one cheap."
                .to_owned(),
        );
    }
    parts.push(match advice.planned.is_empty() {
        true => format!("One code, {}, serves at every age, so there is nothing to convert.", advice.stages[0].code),
        false => describe_changes(advice),
    });
    parts.push(format!("To use it:\n  {}", commands(needs, advice).join("\n  ")));
    if !others.is_empty() {
        let mut table = Table::new(&["WITH", "CODE", ">SPACE", ">REPAIR READS", ">LOSSES A YEAR"]);
        for Alternative { kind, code, space, repair_shards, losses_per_year } in others {
            let figures = [format!("{space:.3}"), show::number(*repair_shards), format!("{losses_per_year:.1e}")];
            table.row([(*kind).to_owned(), code.clone()].into_iter().chain(figures));
        }
        parts.push(format!("These meet the target at every age too, and read fewer shards to rebuild one:\n\n{table}"));
    }
    parts.push(format!("Assumptions:\n- {}", assumptions(needs, advice).join("\n- ")));
    parts.join("\n\n")
}

fn describe_changes(advice: &Advice) -> String {
    let (mut table, mut from) =
        (Table::new(&["AT AGE", "CHANGE", ">TRAFFIC", ">DIRECT", ">RE-ENCODING"]), advice.stages[0].code);
    for (stage, traffic) in advice.changes() {
        let names =
            [age(stage.rate.age_days), format!("{} → {}", std::mem::replace(&mut from, stage.code), stage.code)];
        table.row(names.into_iter().chain([traffic.optimal, traffic.direct, traffic.reencode].map(show::number)));
    }
    format!(
        "Over the disks' life this takes {:.3} times the data. That saves {:.1}% against keeping {}, the cheapest code\n\
         that is safe at every age. Each change moves this multiple of the data:\n\n{table}",
        advice.mean_space,
        100.0 * advice.saving(),
        advice.fixed
    )
}
