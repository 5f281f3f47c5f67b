//! Runs one recipe: pull, multiply, push.
//!
//! To merge two 4+1 stripes into 8+2, the recipe reads 12 half shards and writes 4. The executor opens a stream for
//! each of the 12 shards involved, and then repeats one step until the subsymbols end: take the next 256 KiB of every
//! input, multiply by the matrix, and send each result on to its node. So it holds a few MiB, whatever a shard's size.

use std::{sync::Arc, time::Duration};

use restripe_common::Platform;
use restripe_model::limits;
use restripe_proto::checksum::BLOCK_BYTES;

use crate::{BoundRecipe, Multiplier, Outcome, Pacer, Reader, Shards, Writer, derived::View};

/// What one slice of all of a recipe's subsymbols may add up to.
const SLICE_BUDGET_BYTES: usize = 4 << 20;
/// Larger pieces fall out of the cache between the socket, the checksum and the kernel.
const MAX_PIECE_BYTES: usize = 256 << 10;

/// How much of each of `subsymbols` subsymbols to take at a time, from shards cut into `alpha`.
pub fn slice_bytes(subsymbols: usize, alpha: usize, rate_limit: Option<u64>) -> usize {
    // Ten slices a second keep a limited transfer smooth.
    let budget = rate_limit.map_or(SLICE_BUDGET_BYTES, |rate| (rate / 10).min(SLICE_BUDGET_BYTES as u64) as usize);
    let bytes = (budget / subsymbols.max(1)).min(limits::MAX_SLICE_BYTES / 2 / alpha).min(MAX_PIECE_BYTES);
    (bytes / BLOCK_BYTES).max(1) * BLOCK_BYTES
}

pub struct Options<'a> {
    pub platform: &'a dyn Platform,
    /// How long one shard may take over one slice.
    pub slice_timeout: Duration,
    pub pacer: &'a Pacer,
}

/// Runs `recipe`. The caller owns the connections, and adds their bytes to [`Outcome::wire_bytes`].
pub async fn run(shards: Arc<dyn Shards>, recipe: &BoundRecipe, options: Options<'_>) -> Outcome {
    let (alpha, longest) = (recipe.largest_alpha(), recipe.longest_subsymbol_bytes());
    let slice_bytes = slice_bytes(recipe.subsymbol_count(), alpha, options.pacer.rate());

    let multiplier = Multiplier::new(&recipe.rows);
    let mut writer = Writer::new(&shards, &recipe.writes, options.slice_timeout);
    let view = Arc::new(View::new(shards, recipe, options.slice_timeout));
    let mut reader = Reader::new(view.clone(), &recipe.reads, 0..longest, slice_bytes, options.slice_timeout);
    let steps = async {
        while let length @ 1.. = reader.next_length() {
            options.pacer.take((length * recipe.subsymbol_count()) as u64).await;
            let inputs = reader.next().await?;
            writer.push(multiplier.apply(options.platform, &inputs, length)).await?;
            options.platform.failpoint("transfer.after_slice").await;
        }
        writer.finish().await
    };
    let result = steps.await;
    let transfers = reader.transfers().map(|transfer| recipe.of_stored(transfer)).chain(writer.transfers()).collect();
    view.translate(Outcome { result, transfers, wire_bytes: 0 })
}
