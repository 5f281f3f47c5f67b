//! The information-flow graph, with β on its edges and the binding cut marked.

use restripe_codes::{
    Scheme, Shards, Slot, Step,
    flow::{Model, Sink},
};
use restripe_common::Error;

use super::{BLUE, Canvas, GREEN, Ink, MUTED, PAPER, Point, RED, TEXT};
use crate::units::format::shards;

const WIDTH: f64 = 1100.0;
const ROW: f64 = 46.0;
const TOP: f64 = 110.0;
const COLUMNS: [f64; 5] = [90.0, 290.0, 620.0, 820.0, 1010.0];
const NODE: Point = (130.0, 34.0);
/// Past this many nodes in a column, those that are alike share a row.
const MAX_ROWS: usize = 9;

pub struct Graph {
    pub model: Model,
    from: Scheme,
    to: Scheme,
    /// For each node of an old stripe.
    pub betas: Vec<Shards>,
}

/// Old nodes that are drawn as one.
struct Row {
    label: String,
    beta: Shards,
    is_in_sink: bool,
}

fn edge(canvas: &mut Canvas, (x, y): Point, (to_x, to_y): Point, ink: Ink) {
    let bend = (x + to_x) / 2.0;
    let shape = format!("M{x} {y}C{bend} {y} {bend} {to_y} {to_x} {to_y}");
    canvas.path(&shape, ink, if ink == RED { 5.0 } else { 1.5 }, false);
}

fn node(canvas: &mut Canvas, centre: Point, ink: Ink, label: &str) {
    canvas.pill(centre, NODE, 8.0, PAPER, ink);
    canvas.text(centre, "middle", 18.0, TEXT, label);
}

fn left((x, y): Point) -> Point {
    (x - NODE.0 / 2.0, y)
}

fn right((x, y): Point) -> Point {
    (x + NODE.0 / 2.0, y)
}

impl Graph {
    /// With the β that the step's recipe reads.
    pub fn of(step: &Step) -> Result<Self, Error> {
        let (from, to) = (step.from, step.to);
        let uncovered = || match from.locals() + to.locals() {
            0 => Error::invalid(format!(
                "the flow graph covers merges, and {} is not a multiple of {}",
                to.k(),
                from.k()
            )),
            _ => Error::invalid("the flow graph covers codes k+r. No bound is proved for local parities"),
        };
        let betas = (0..from.n()).map(|shard| step.beta(Slot { stripe: 0, shard })).collect();
        Ok(Self { model: Model::new(from, to).ok_or_else(uncovered)?, from, to, betas })
    }

    pub fn traffic(&self) -> Shards {
        self.betas.iter().sum::<Shards>() * self.model.stripes() as u64 + self.model.new_nodes() as u64
    }

    fn rows(&self, is_in_sink: impl Fn(usize) -> bool, is_compact: bool) -> Vec<Row> {
        let (k, mut nodes) = (self.from.k(), Vec::from_iter(0..self.from.n()));
        nodes.sort_by_key(|&node| !is_in_sink(node));
        let kind = |node: usize| (node < k, self.betas[node], is_in_sink(node));
        let row = |alike: &[usize]| {
            let (role, number) = if alike[0] < k { ("data", alike[0]) } else { ("parity", alike[0] - k) };
            let label =
                if alike.len() == 1 { format!("{role} {number}") } else { format!("{} × {role}", alike.len()) };
            Row { label, beta: self.betas[alike[0]], is_in_sink: is_in_sink(alike[0]) }
        };
        nodes.chunk_by(|&a, &b| is_compact && kind(a) == kind(b)).map(row).collect()
    }

    /// Whether the least cut crosses the β edges, and not those to the new nodes.
    fn cuts_betas(&self, sink: &Sink) -> bool {
        sink.left_out.iter().map(|&node| self.betas[node]).sum::<Shards>()
            <= Shards::from_integer(sink.new_nodes as u64)
    }

    pub fn svg(&self) -> String {
        let (sink, k) = (self.model.weakest_sink(&self.betas), self.from.k());
        let mut first = self.rows(|node| !sink.left_out.contains(&node), self.from.n() > MAX_ROWS);
        let mut others = if self.model.stripes() > 1 { self.rows(|node| node < k, true) } else { Vec::new() };
        others.sort_by_key(|row| row.is_in_sink);
        first.sort_by_key(|row| !row.is_in_sink);
        let new_nodes = self.new_nodes(&sink);
        let rows = (first.len() + others.len() + usize::from(!others.is_empty())).max(new_nodes.len() + 4);
        let bottom = TOP + ROW * (rows - 1) as f64;
        let [coordinator, reader] = [2, 4].map(|column| (COLUMNS[column], (TOP + bottom) / 2.0));

        let mut canvas = Canvas::default();
        let others_name = match self.model.stripes() {
            2 => "stripe 2".to_owned(),
            count => format!("stripes 2–{count}"),
        };
        let others_top = bottom - ROW * others.len().saturating_sub(1) as f64;
        for (rows, name, top, is_first) in [(&first, "stripe 1", TOP, true), (&others, &others_name, others_top, false)]
        {
            let source = (COLUMNS[0], top + ROW * rows.len().saturating_sub(1) as f64 / 2.0);
            for (index, row) in rows.iter().enumerate() {
                let at = (COLUMNS[1], top + ROW * index as f64);
                let is_beta_cut = is_first && !row.is_in_sink && self.cuts_betas(&sink);
                edge(&mut canvas, right(source), left(at), if is_first && row.is_in_sink { RED } else { MUTED });
                let ink = if is_beta_cut { RED } else { MUTED };
                let label = (at.0 + 125.0, at.1);
                canvas.line(&[right(at), (label.0 + 45.0, at.1)], ink, if is_beta_cut { 5.0 } else { 1.5 }, false);
                edge(&mut canvas, (label.0 + 45.0, at.1), left(coordinator), ink);
                if row.is_in_sink {
                    // Round the outside, clear of the coordinator and the new nodes.
                    let (side, (x, y)) = (if is_first { -1.0 } else { 1.0 }, right(at));
                    let lane = if is_first { TOP } else { bottom } + side * 34.0;
                    let shape = format!(
                        "M{x} {}C{} {} {} {lane} {} {lane}H{}Q{} {lane} {} {}",
                        y + side * 12.0,
                        x + 190.0,
                        y + side * 30.0,
                        x + 150.0,
                        x + 270.0,
                        reader.0 - 80.0,
                        reader.0,
                        reader.0,
                        reader.1 + side * 17.0
                    );
                    canvas.path(&shape, BLUE, 2.0, false);
                }
                canvas.pill(label, (88.0, 22.0), 6.0, PAPER, PAPER);
                canvas.text(
                    label,
                    "middle",
                    17.0,
                    if is_beta_cut { RED } else { TEXT },
                    &format!("β = {}", shards(row.beta)),
                );
                node(&mut canvas, at, if row.is_in_sink { BLUE } else { MUTED }, &row.label);
            }
            rows.iter().take(1).for_each(|_| node(&mut canvas, source, TEXT, name));
        }
        for (index, (label, is_in_sink)) in new_nodes.iter().enumerate() {
            let at = (COLUMNS[3], reader.1 + ROW * (index as f64 - (new_nodes.len() - 1) as f64 / 2.0));
            edge(
                &mut canvas,
                right(coordinator),
                left(at),
                if *is_in_sink && !self.cuts_betas(&sink) { RED } else { MUTED },
            );
            is_in_sink.then(|| edge(&mut canvas, right(at), left(reader), BLUE));
            node(&mut canvas, at, GREEN, label);
        }
        node(&mut canvas, coordinator, TEXT, "coordinator");
        let starves = sink.flow < Shards::from_integer(k as u64);
        canvas.pill(reader, NODE, 8.0, if starves { RED } else { BLUE }, if starves { RED } else { BLUE });
        canvas.text(reader, "middle", 18.0, PAPER, if starves { "sink starves" } else { "sink" });

        let title = format!(
            "{} → {}: information flow, with a traffic of {} shards",
            self.from,
            self.to,
            shards(self.traffic())
        );
        canvas.text((25.0, 30.0), "start", 22.0, TEXT, &title);
        let legend =
            format!("The binding cut lets {} through from stripe 1, and the sink needs {k}.", shards(sink.flow));
        for (index, (ink, width, text)) in [
            (RED, 5.0, legend.as_str()),
            (BLUE, 2.0, "The nodes that the sink reads. An edge with no β carries one shard for each node."),
        ]
        .into_iter()
        .enumerate()
        {
            let y = bottom + 70.0 + 30.0 * index as f64;
            canvas.line(&[(25.0, y), (65.0, y)], ink, width, false);
            canvas.text((78.0, y), "start", 18.0, TEXT, text);
        }
        canvas.finish(&title, (WIDTH, bottom + 125.0))
    }

    /// Their labels, and whether the sink reads them.
    fn new_nodes(&self, sink: &Sink) -> Vec<(String, bool)> {
        let count = self.model.new_nodes();
        if count <= MAX_ROWS / 2 {
            return (0..count).map(|index| (format!("new {index}"), index < sink.new_nodes)).collect();
        }
        let kinds = [(sink.new_nodes, true), (count - sink.new_nodes, false)].into_iter().filter(|kind| kind.0 > 0);
        kinds.map(|(count, is_in_sink)| (format!("{count} × new"), is_in_sink)).collect()
    }
}
