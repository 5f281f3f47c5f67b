//! Plans for sets of stripes that convert together, cached because most such sets are alike.

use std::sync::Arc;

use restripe_codes::{Conversion, Method, Recipe, Slot, Stripe, convert};
use restripe_common::Result;
use restripe_model::code_error;
use restripe_transfer::Cache;

#[derive(Clone, PartialEq, Eq, Hash)]
pub struct Request {
    pub old: Vec<Stripe>,
    pub members: Vec<Vec<Slot>>,
    pub r: usize,
    pub method: Method,
}

pub struct Planned {
    pub conversion: Conversion,
    pub parts: Vec<Recipe>,
}

pub struct Recipes(Cache<Request, Arc<Planned>>);

impl Default for Recipes {
    fn default() -> Self {
        Self(Cache::new(64))
    }
}

impl Recipes {
    pub fn plan(&self, request: Request) -> Result<Arc<Planned>> {
        self.0.get_or_try(request, |Request { old, members, r, method }| {
            let conversion = convert(old, members, *r, *method).map_err(code_error)?;
            Ok(Arc::new(Planned { parts: conversion.recipe.parts(), conversion }))
        })
    }
}

/// Old and new stripes that share data shards, directly or through each other.
pub struct Kinship {
    /// Indices of the old stripes.
    pub old: Vec<usize>,
    /// The new stripes' members, with slots that index `old`.
    pub members: Vec<Vec<Slot>>,
}

pub fn kinships(old_count: usize, members: &[Vec<Slot>]) -> Vec<Kinship> {
    let mut labels: Vec<usize> = (0..old_count).collect();
    for slots in members {
        let joined: Vec<usize> = slots.iter().map(|slot| labels[slot.stripe]).collect();
        labels.iter_mut().filter(|label| joined.contains(label)).for_each(|label| *label = joined[0]);
    }
    let kinship = |label: usize| {
        let old: Vec<usize> = (0..old_count).filter(|&stripe| labels[stripe] == label).collect();
        let local = |slot: &Slot| Slot { stripe: old.partition_point(|&stripe| stripe < slot.stripe), ..*slot };
        let own = members.iter().filter(|slots| labels[slots[0].stripe] == label);
        Kinship { members: own.map(|slots| slots.iter().map(local).collect()).collect(), old }
    };
    (0..old_count).filter(|&stripe| labels[stripe] == stripe).map(kinship).collect()
}
