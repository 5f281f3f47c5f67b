use crate::{MAX_ALPHA, MAX_SHARDS, Scheme};

/// Why a code, a plan or a recipe could not be made.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
#[allow(missing_docs, reason = "each variant's message documents it")]
pub enum Error {
    #[error("cannot read {0:?} as a code. Write data+parity shards, such as 6+3, or data+local+global, such as 12+2+2")]
    Unreadable(String),
    #[error("{text:?} is ambiguous: {readings}. Write the one you mean, with a plus sign")]
    Ambiguous { text: String, readings: String },
    #[error("{k}+{r} is not a code: it needs at least 1 data shard and 1 parity shard")]
    Empty { k: usize, r: usize },
    #[error("{k}+{r} is too wide: a stripe has at most {MAX_SHARDS} shards")]
    TooWide { k: usize, r: usize },
    #[error("{k}+{l}+{g} is not a code: {why}")]
    #[non_exhaustive]
    NotLocal { k: usize, l: usize, g: usize, why: &'static str },
    #[error("{scheme} cannot have cheap repair: {why}")]
    #[non_exhaustive]
    NotRotated { scheme: Scheme, why: String },
    #[error(
        "this plan cuts each shard into α = {alpha} subsymbols, and the limit is {MAX_ALPHA}. \
         Plan fewer parity counts, or counts that divide each other such as 2, 4, 8"
    )]
    AlphaTooLarge { alpha: u64 },
    #[error("a plan holds at most {limit} codes, and this one has {count}")]
    PlanTooLong { count: usize, limit: usize },
    #[error("a {scheme} stripe has lost {lost} shards, and {}", survival(*scheme))]
    TooManyLost { scheme: Scheme, lost: usize },
    #[error("the subsymbols read do not determine the ones wanted")]
    Unsolvable,
    #[error("{0}")]
    Malformed(&'static str),
    #[error(
        "converting these stripes takes a matrix of about {entries} entries, and the limit is {limit}. \
         Choose widths that divide each other, or fewer parities"
    )]
    MatrixTooLarge { entries: usize, limit: usize },
}

fn survival(scheme: Scheme) -> String {
    match scheme.locals() {
        0 => format!("survives at most {}", scheme.r()),
        _ => format!("those that are left do not determine its data. It survives any {}", scheme.tolerance()),
    }
}
