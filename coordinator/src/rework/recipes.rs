//! Asks the planner for the recipe of a connected set. Most sets are alike, so its answers are cached.

use std::{num::NonZero, sync::Arc};

use lru::LruCache;
use parking_lot::Mutex;
use restripe_codes::{Conversion, Method, Recipe, Scheme, Slot, Stripe, convert_to};
use restripe_common::Result;
use restripe_model::code_error;

const CACHED: NonZero<usize> = NonZero::new(64).unwrap();

#[derive(Clone, PartialEq, Eq, Hash)]
pub struct Request {
    pub old: Vec<Stripe>,
    pub members: Vec<Vec<Slot>>,
    /// Gives the new stripes their parities. Their widths are those of `members`.
    pub to: Scheme,
    pub method: Method,
}

pub struct Planned {
    pub conversion: Conversion,
    /// The recipe, cut into pieces that share no input, and so can run on different nodes.
    pub parts: Vec<Recipe>,
    /// Another cut, if there is one, in which parities are made where their inputs lie. Some inputs are read twice.
    pub parts_by_home: Option<Vec<Recipe>>,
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
        let conversion = convert_to(&request.old, &request.members, request.to, request.method).map_err(code_error)?;
        let parts = conversion.recipe.parts();
        let by_home = conversion.recipe.parts_by_home(|slot| request.old[slot.stripe].code().home_of(slot.shard));
        let parts_by_home = (by_home.len() > parts.len()).then_some(by_home);
        let planned = Arc::new(Planned { parts, parts_by_home, conversion });
        Ok(self.0.lock().get_or_insert(request, || planned).clone())
    }
}
