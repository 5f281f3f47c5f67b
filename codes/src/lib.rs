//! Erasure codes that change shape with the least traffic.
//!
//! A `k+r` stripe has k data shards and r parity shards, and survives the loss of any r. A `k+l+g` stripe has
//! local parities too: see [`Scheme`]. Every job on stripes
//! (encoding, decoding, repair, conversion) is a [`Recipe`]: subsymbols to read, a matrix, and shards to write.
//! This crate makes recipes and multiplies bytes. It does no I/O.
//!
//! Merge two 4+1 stripes into one 8+2 stripe, reading 6 shards where re-encoding reads 8:
//!
//! ```
//! use restripe_codes::{Method, Plan, Stripe, convert, regroup};
//!
//! # fn main() -> Result<(), restripe_codes::Error> {
//! let code = Plan::new("4+1".parse()?, &["8+2".parse()?])?.code();
//! let data: Vec<Vec<u8>> = (0..8).map(|i| vec![i + 1; 1024]).collect();
//! let mut stored = Vec::new();
//! for shards in data.chunks(4) {
//!     stored.push([shards.to_vec(), code.encoder().apply(|slot| &shards[slot.shard], code.alpha())].concat());
//! }
//!
//! let old = [Stripe::whole(code.clone()), Stripe::whole(code.clone())];
//! let merge = convert(&old, &regroup(&[4, 4], 8), 2, Method::Optimal)?;
//! assert_eq!(merge.recipe.input_count(), 6 * code.alpha());
//!
//! let parities = merge.recipe.apply(|slot| &stored[slot.stripe][slot.shard], code.alpha());
//! assert_eq!(parities, merge.stripes[0].code.encoder().apply(|slot| &data[slot.shard], code.alpha()));
//! # Ok(())
//! # }
//! ```

pub mod bounds;
mod code;
mod error;
mod factor;
mod field;
mod fingerprint;
pub mod flow;
mod kernel;
mod ladder;
mod limits;
mod plan;
mod planner;
mod recipe;
mod regroup;
mod scheme;
mod solve;
mod split;
mod step;

pub use code::{Code, Family};
pub use error::Error;
#[doc(hidden)]
pub use factor::Factors;
pub use fingerprint::{Fingerprint, Fingerprinter};
pub use kernel::{Kernel, Program, Term};
pub use limits::{MAX_ALPHA, MAX_SHARDS};
pub use plan::Plan;
pub use planner::{Conversion, Method, NewStripe, Reading, Stripe, convert, convert_to};
pub use recipe::{Recipe, Selection, Slot};
pub use regroup::{regroup, regroup_apart};
pub use scheme::Scheme;
pub use step::Step;

/// An exact amount of data, in shards.
pub type Shards = num_rational::Ratio<u64>;
