//! Who may do what. Nothing here does any I/O.
//!
//! A request comes down to one or more questions, each an [`Ask`]. A copy, say, asks for `s3:GetObject` on its source
//! and `s3:PutObject` on its target. [`decide`] answers each from the caller's key and the bucket's [`Rules`].

mod action;
mod ask;
mod condition;
mod decision;
mod pattern;
mod policy;
#[cfg(test)]
mod tests;

pub use action::Action;
pub use ask::{ACL_HEADER, Ask, Context, PUBLIC_READ, Reach, Who, is_public, set_public};
pub use condition::{TESTED_HEADERS, parse_network};
pub use decision::{Rules, Verdict, decide, destructive_actions};
pub use policy::Policy;
