//! The codes that the page sends, and what is wrong with them.

use axum::{
    Json,
    http::StatusCode,
    response::{IntoResponse, Response},
};
use restripe_codes::{Method, Plan, Scheme, Step};
use restripe_model::plan_for;
use serde::{Deserialize, Serialize};

/// Every shard is drawn, and has a node of its own.
const MAX_DATA_SHARDS: usize = 48;
const MAX_PARITIES: usize = 12;

#[derive(Deserialize)]
pub struct Codes {
    pub from: String,
    pub to: String,
    /// Further planned codes.
    #[serde(default)]
    pub plan: String,
}

#[derive(Serialize)]
pub struct Problem {
    /// The field that the message belongs beside, if the fault lies in one.
    field: Option<&'static str>,
    pub message: String,
}

impl Problem {
    pub fn beside(field: &'static str, message: impl ToString) -> Self {
        Self { field: Some(field), message: message.to_string() }
    }
}

impl<E: Into<anyhow::Error>> From<E> for Problem {
    fn from(error: E) -> Self {
        Self { field: None, message: format!("{:#}", error.into()) }
    }
}

impl IntoResponse for Problem {
    fn into_response(self) -> Response {
        let status = if self.field.is_some() { StatusCode::BAD_REQUEST } else { StatusCode::INTERNAL_SERVER_ERROR };
        (status, Json(self)).into_response()
    }
}

fn read(field: &'static str, text: &str) -> Result<Scheme, Problem> {
    let code: Scheme = text.parse().map_err(|error| Problem::beside(field, error))?;
    match code.k() <= MAX_DATA_SHARDS && code.r() <= MAX_PARITIES {
        true => Ok(code),
        false => Err(Problem::beside(field, format!("this page draws up to {MAX_DATA_SHARDS}+{MAX_PARITIES}"))),
    }
}

impl Codes {
    /// Its first target is `to`.
    pub fn plan(&self) -> Result<Plan, Problem> {
        let (from, to) = (read("from", &self.from)?, read("to", &self.to)?);
        let further = Scheme::parse_list(&self.plan).map_err(|error| Problem::beside("to", error))?;
        let plan =
            plan_for(from, &[&[to], &further[..]].concat(), false).map_err(|error| Problem::beside("to", error))?;
        match plan.group_width() {
            _ if from == to => Err(Problem::beside("to", "the two codes are the same")),
            ..=MAX_DATA_SHARDS => Ok(plan),
            width => Err(Problem::beside(
                "to",
                format!("these widths meet at {width} data shards, and this page draws up to {MAX_DATA_SHARDS}"),
            )),
        }
    }

    pub fn step(&self) -> Result<Step, Problem> {
        let plan = self.plan()?;
        Ok(plan.steps(&plan.targets()[..1], Method::Optimal)?.remove(0))
    }
}
