//! The information-flow model behind the bound.
//!
//! Each old stripe is a source, with an edge of capacity 1 to each of its nodes. Node x has an edge of capacity β(x)
//! to the coordinator, which has an edge of capacity 1 to each new node. A sink is any k' nodes of the new stripe.
//! The conversion can work only if every source reaches every sink with a flow of k.
//!
//! Stripes are alike, and so are a stripe's data nodes and its parity nodes. So one source is enough, a sink matters
//! only through the number t of new nodes that it takes, and the linear program has two unknowns.
//!
//! ```
//! use restripe_codes::flow::Model;
//!
//! let model = Model::new("4+1".parse()?, "8+2".parse()?).expect("a merge");
//! assert!((model.least_traffic()?.traffic - 8.0).abs() < 1e-9);
//! # Ok::<(), restripe_codes::Error>(())
//! ```

use microlp::{ComparisonOp, OptimizationDirection, Problem};
use num_integer::lcm;
use petgraph::{algo::ford_fulkerson, graph::DiGraph};

use crate::{Error, Scheme, Shards};

/// The flow graph of a merge or of a same-k change.
#[derive(Clone, Copy, Debug)]
pub struct Model {
    from: Scheme,
    to: Scheme,
}

/// The least traffic, and a β that has it. All in shards.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Optimum {
    /// β of a data node.
    pub data_beta: f64,
    /// β of an old parity node.
    pub parity_beta: f64,
    /// Σβ over all old nodes, plus the new shards.
    pub traffic: f64,
}

/// A sink, and how much of one old stripe reaches it.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Sink {
    /// The number of new nodes that it reads.
    pub new_nodes: usize,
    /// The stripe's old nodes that it does not read, and so must hear of through the coordinator.
    pub left_out: Vec<usize>,
    /// The maximum flow from the stripe's source. The sink starves if this is less than k.
    pub flow: Shards,
}

impl Model {
    /// None unless `to` has the same k as `from` or a multiple of it, and neither has local parities.
    pub fn new(from: Scheme, to: Scheme) -> Option<Self> {
        (to.k().is_multiple_of(from.k()) && from.locals() + to.locals() == 0).then_some(Self { from, to })
    }

    /// The number of old stripes.
    pub fn stripes(&self) -> usize {
        self.to.k() / self.from.k()
    }

    /// The number of nodes that the coordinator writes to. With the same k, the old parities stay.
    pub fn new_nodes(&self) -> usize {
        if self.stripes() == 1 { self.to.r().saturating_sub(self.from.r()) } else { self.to.r() }
    }

    fn most_swapped(&self) -> usize {
        self.new_nodes().min(self.from.k())
    }

    /// The sink with the least flow, given β for each of a stripe's k + r old nodes. Among equals, the one with the
    /// most new nodes, whose cut is the binding one.
    ///
    /// # Panics
    /// If `betas` does not have k + r entries.
    pub fn weakest_sink(&self, betas: &[Shards]) -> Sink {
        assert_eq!(betas.len(), self.from.n());
        let sinks = (0..=self.most_swapped()).rev().map(|new_nodes| self.sink(betas, new_nodes));
        sinks.min_by_key(|sink| sink.flow).expect("there is a sink with no new node")
    }

    /// Whether every sink gets a flow of k.
    pub fn is_feasible(&self, betas: &[Shards]) -> bool {
        self.weakest_sink(betas).flow >= Shards::from_integer(self.from.k() as u64)
    }

    /// The worst sink with this many new nodes: it reads the surviving nodes that told the coordinator the most.
    fn sink(&self, betas: &[Shards], new_nodes: usize) -> Sink {
        let mut survivors: Vec<usize> = (0..if self.stripes() == 1 { self.from.n() } else { self.from.k() }).collect();
        survivors.sort_by_key(|&node| (std::cmp::Reverse(betas[node]), std::cmp::Reverse(node)));
        survivors.truncate(self.from.k() - new_nodes);

        let unit = betas.iter().fold(1, |unit, beta| lcm(unit, *beta.denom()));
        let mut graph = DiGraph::<(), u64>::new();
        let [source, coordinator, sink] = [(); 3].map(|()| graph.add_node(()));
        for (index, beta) in betas.iter().enumerate() {
            let node = graph.add_node(());
            graph.add_edge(source, node, unit);
            graph.add_edge(node, coordinator, (beta * unit).to_integer());
            if survivors.contains(&index) {
                graph.add_edge(node, sink, unit);
            }
        }
        for _ in 0..new_nodes {
            let node = graph.add_node(());
            graph.add_edge(coordinator, node, unit);
            graph.add_edge(node, sink, unit);
        }
        let left_out = (0..self.from.n()).filter(|node| !survivors.contains(node)).collect();
        Sink { new_nodes, left_out, flow: Shards::new(ford_fulkerson(&graph, source, sink).0, unit) }
    }

    /// Solves the linear program.
    pub fn least_traffic(&self) -> Result<Optimum, Error> {
        self.minimise(false)
    }

    /// Solves it with one β for all nodes, as regenerating codes have.
    pub fn least_uniform_traffic(&self) -> Result<Optimum, Error> {
        self.minimise(true)
    }

    fn minimise(&self, is_uniform: bool) -> Result<Optimum, Error> {
        let (stripes, k, r) = (self.stripes() as f64, self.from.k() as f64, self.from.r() as f64);
        let mut problem = Problem::new(OptimizationDirection::Minimize);
        let data = problem.add_var(stripes * k, (0.0, 1.0));
        let parity = problem.add_var(stripes * r, (0.0, 1.0));
        // Parities that stay are nodes like any other.
        if is_uniform || self.stripes() == 1 {
            problem.add_constraint([(data, 1.0), (parity, -1.0)], ComparisonOp::Eq, 0.0);
        }
        for swapped in (1..=self.most_swapped()).map(|t| t as f64) {
            problem.add_constraint([(data, swapped), (parity, r)], ComparisonOp::Ge, swapped);
        }
        let solution = problem.solve().map_err(|_| Error::Unsolvable)?;
        let traffic = solution.objective() + self.new_nodes() as f64;
        Ok(Optimum { data_beta: solution[data], parity_beta: solution[parity], traffic })
    }
}
