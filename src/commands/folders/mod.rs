//! `put --recursive`, `get --recursive` and `rm --prefix`.
//!
//! Each makes a stream of names, and has one function that deals with one name. `batch` runs that on many at once, and
//! `summary` adds up what became of them. No list of all the names is ever held, so a folder may be of any size.

mod batch;
mod delete;
mod get;
mod paths;
mod put;
mod summary;

pub use delete::delete;
pub use get::get;
pub use put::put;
