//! Why codes change at all: real disks fail more as they age.

use std::time::Duration;

use restripe_common::{Error, ErrorKind};
use serde::Deserialize;
use serde_json::{Value, json};

use crate::{
    advice::{Advice, Needs, Stage, Traffic, advise, rates::parse_csv},
    classroom::{
        codes::{Codes, Problem},
        figures,
    },
    units::format,
};

const RATES: &str = include_str!("static/failure-rates.csv");
const NODES: usize = 20;

#[derive(Deserialize)]
pub struct Request {
    nines: u8,
}

pub fn describe(Request { nines }: Request) -> Result<Value, Problem> {
    let needs = Needs {
        nodes: NODES,
        hosts: None,
        zones: None,
        nines: nines.into(),
        repair_time: Duration::from_secs(86_400),
        cheap_repair: false,
    };
    let advice =
        advise(&needs, &parse_csv(RATES.as_bytes()).map_err(Error::other)?).map_err(|error| match error.kind() {
            ErrorKind::Invalid => Problem::beside("nines", error),
            _ => error.into(),
        })?;
    let change = |pair: &[Stage]| {
        let Traffic { reencode, whole_shards, optimal, direct } = pair[1].traffic?;
        let amount = |moved: f64| json!({"text": format::number(moved), "share": moved / reencode});
        let codes = Codes { from: pair[0].code.to_string(), to: pair[1].code.to_string(), plan: String::new() };
        Some(json!({
            "can_watch": codes.plan().is_ok(),
            "age": format::count(pair[1].rate.age_days / 365, "year"),
            "from": codes.from,
            "to": codes.to,
            "traffic": ([reencode, whole_shards, optimal, direct].map(amount)),
        }))
    };
    let changes = Vec::from_iter(advice.stages.windows(2).filter_map(change));
    Ok(json!({"svg": figures::fleet::svg(&advice), "verdict": verdict(&advice), "changes": changes}))
}

fn verdict(advice: &Advice) -> String {
    let Some([before, raised]) = advice.stages.windows(2).find(|pair| pair[1].code.r() > pair[0].code.r()) else {
        return "At this target r never has to rise. Move the slider to find one where it does.".to_owned();
    };
    format!(
        "At {} the disks fail too often for {}, so r must rise. Changing codes saves {:.1}% against {} throughout.",
        format::count(raised.rate.age_days / 365, "year"),
        before.code,
        100.0 * advice.saving(),
        advice.fixed
    )
}
