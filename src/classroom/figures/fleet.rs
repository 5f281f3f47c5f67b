//! A fleet's failure rate by age, over the code that each age calls for.

use super::{BLUE, Canvas, FAINT, GREEN, MUTED, PAPER, RED, TEXT};
use crate::advice::{Advice, rates::percent};

const LEFT: f64 = 130.0;
const WIDTH: f64 = 1090.0;
const BASE: f64 = 215.0;
const TALLEST: f64 = 150.0;

pub fn svg(advice: &Advice) -> String {
    let (mut canvas, stages) = (Canvas::default(), &advice.stages);
    let (column, worst) =
        (WIDTH / stages.len() as f64, stages.iter().map(|stage| stage.rate.per_year).fold(0.0, f64::max));
    for (index, stage) in stages.iter().enumerate() {
        let (x, height) = (LEFT + column * (index as f64 + 0.5), TALLEST * stage.rate.per_year / worst);
        canvas.pill((x, BASE - height / 2.0), (column * 0.6, height), 3.0, BLUE, BLUE);
        canvas.text((x, BASE - height - 15.0), "middle", 19.0, TEXT, &percent(stage.rate.per_year));
        canvas.text((x, BASE + 20.0), "middle", 19.0, MUTED, &(stage.rate.age_days / 365).to_string());
    }
    let mut left = LEFT;
    for run in stages.chunk_by(|a, b| a.code == b.code) {
        let (code, width) = (run[0].code, column * run.len() as f64);
        let (x, ink) = (left + width / 2.0, if code.r() > stages[0].code.r() { RED } else { GREEN });
        canvas.pill((x, BASE + 62.0), (width - 8.0, 40.0), 8.0, PAPER, ink);
        canvas.text((x, BASE + 62.0), "middle", 23.0, ink, &code.to_string());
        canvas.text((x, BASE + 102.0), "middle", 19.0, MUTED, &format!("{:.2}×", Advice::space(code)));
        left += width;
    }
    canvas.line(&[(LEFT, BASE), (LEFT + WIDTH, BASE)], FAINT, 2.0, false);
    for (below, name) in [(20.0, "age, years"), (62.0, "code"), (102.0, "space")] {
        canvas.text((LEFT - 12.0, BASE + below), "end", 19.0, MUTED, name);
    }
    let title = "The share of hard disks that fail in a year";
    canvas.text((18.0, 18.0), "start", 22.0, TEXT, title);
    canvas.text((LEFT + WIDTH, 18.0), "end", 16.0, MUTED, "Backblaze Drive Stats, 2023 to 2026");
    canvas.finish(title, (LEFT + WIDTH + 20.0, BASE + 120.0))
}
