//! Teaches the paper: the page of `demo --serve`, with a real cluster behind it, and the figures for slides.

mod codes;
pub mod figures;
mod fleet;
mod flow;
mod piggyback;
mod repair;
mod scene;
mod server;
mod stage;

pub use server::Classroom;
