//! How a recipe ended, as a value and as a node's answer.

use restripe_common::{Error, Result};
use restripe_model::{Fingerprints, Shard};
use restripe_proto::v1;

use crate::{BoundRecipe, Failure};

pub struct Outcome {
    /// The fingerprints of each shard written, as its node computed them.
    pub result: Result<Vec<Fingerprints>, Vec<Failure>>,
    /// What was moved, whether or not the work succeeded.
    pub transfers: Vec<v1::Transfer>,
    pub wire_bytes: u64,
}

impl Outcome {
    pub fn message(self) -> v1::RunResponse {
        let failure = |failure: &Failure| v1::run_response::Failure {
            shard: failure.shard.as_ref().map(Shard::message),
            code: failure.error.code(),
            message: failure.error.to_string(),
        };
        v1::RunResponse {
            written: self.result.iter().flatten().map(Fingerprints::message).collect(),
            failures: self.result.err().iter().flatten().map(failure).collect(),
            transfers: self.transfers,
            wire_bytes: self.wire_bytes,
        }
    }

    pub fn parse(response: v1::RunResponse, recipe: &BoundRecipe) -> Result<Self> {
        let result = if !response.failures.is_empty() {
            Err(Failure::parse_all(&response.failures, recipe))
        } else if response.written.len() == recipe.writes.len() {
            let written = response.written.iter().zip(&recipe.writes);
            Ok(written
                .map(|(fingerprints, shard)| Fingerprints::from_bytes(&fingerprints.values, shard.alpha))
                .collect::<Result<_>>()?)
        } else {
            return Err(Error::other("the node did not answer for every shard"));
        };
        Ok(Self { result, transfers: response.transfers, wire_bytes: response.wire_bytes })
    }
}

impl Failure {
    pub(crate) fn parse_all(failures: &[v1::run_response::Failure], recipe: &BoundRecipe) -> Vec<Self> {
        let parse = |failure: &v1::run_response::Failure| {
            let is_blamed = |shard: &Shard| failure.shard.as_ref().is_some_and(|own| own.id == shard.id.as_bytes());
            Self { shard: recipe.shards().find(is_blamed), error: Error::from_code(failure.code, &failure.message) }
        };
        failures.iter().map(parse).collect()
    }
}
