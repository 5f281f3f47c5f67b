//! Asks the planner for the recipe of a connected set. Most sets are alike, so its answers are cached.

use std::{num::NonZero, sync::Arc};

use lru::LruCache;
use parking_lot::Mutex;
use restripe_codes::{Conversion, Method, Recipe, Slot, Stripe, convert};
use restripe_common::Result;
use restripe_model::code_error;

const CACHED: NonZero<usize> = NonZero::new(64).unwrap();

#[derive(Clone, PartialEq, Eq, Hash)]
pub struct Request {
    pub old: Vec<Stripe>,
    pub members: Vec<Vec<Slot>>,
    pub r: usize,
    pub method: Method,
}

pub struct Planned {
    pub conversion: Conversion,
    /// The recipe, cut into pieces that share no input, and so can run on different nodes.
    pub parts: Vec<Recipe>,
}

pub struct Recipes(Mutex<LruCache<Request, Arc<Planned>>>);

impl Default for Recipes {
    fn default() -> Self {
        Self(Mutex::new(LruCache::new(CACHED)))
    }
}

impl Recipes {
    pub fn plan(&self, request: Request) -> Result<Arc<Planned>> {
        if let Some(planned) = self.0.lock().get(&request) {
            return Ok(planned.clone());
        }
        let conversion = convert(&request.old, &request.members, request.r, request.method).map_err(code_error)?;
        let planned = Arc::new(Planned { parts: conversion.recipe.parts(), conversion });
        Ok(self.0.lock().get_or_insert(request, || planned).clone())
    }
}
