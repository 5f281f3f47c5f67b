//! One recipe of a rework, and where it runs.

use restripe_model::NodeId;
use restripe_transfer::BoundRecipe;

use super::grouping::FullStripe;

#[derive(Clone, Debug)]
pub enum TaskKind {
    /// Unless it is pinned to its runner, any node that would move no more bytes may run it.
    Compute {
        is_pinned: bool,
    },
    Relocate,
    /// Copies a data shard into another number of subsymbols, on its own node if it may stay there.
    Recut,
    /// Substitutes a damaged shard, decoding its bad blocks from this stripe.
    Salvage(FullStripe),
}

#[derive(Clone, Debug)]
pub struct Task {
    pub kind: TaskKind,
    pub recipe: BoundRecipe,
    /// The node that runs it, or None for the coordinator.
    pub runner: Option<NodeId>,
}

impl Task {
    /// Its runner, and any others that may take its place.
    pub fn runners(&self) -> Vec<Option<NodeId>> {
        match (&self.kind, self.runner) {
            (TaskKind::Compute { is_pinned: false }, Some(_)) => {
                self.recipe.best_runners().into_iter().map(Some).collect()
            }
            (_, runner) => vec![runner],
        }
    }

    /// Relocations are counted apart.
    pub fn network_bytes(&self) -> u64 {
        match self.kind {
            TaskKind::Relocate | TaskKind::Recut => 0,
            _ => self.recipe.planned_transfers(self.runner).iter().map(|transfer| transfer.bytes).sum(),
        }
    }
}
