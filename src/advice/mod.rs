//! Answers "which code?" from the nodes that there are, the durability that is wanted, and how often disks fail.

mod ages;
mod alternatives;
mod chain;
mod columns;
mod durability;
pub mod rates;
mod rows;
mod sheet;

pub use alternatives::{Alternative, alternatives};
pub use chain::{Advice, Stage, Traffic, advise};
pub use durability::Needs;

const DAYS_IN_A_YEAR: f64 = 365.0;
