//! Figures as SVG, for slides and for the page. They hold only numbers and codes, never users' text.
//!
//! Colours are plain attributes, which any editor understands. The page recolours by class for its dark theme.

pub mod fleet;
pub mod flow;
pub mod savings;

use std::path::Path;

use anyhow::{Context, Result};

/// A class and a colour. The hues are Okabe and Ito's, which colour-blind readers can tell apart.
#[derive(Clone, Copy, PartialEq)]
struct Ink(&'static str, &'static str);

const TEXT: Ink = Ink("text", "#1b1f24");
const MUTED: Ink = Ink("muted", "#68717c");
const FAINT: Ink = Ink("faint", "#d5dae0");
const PAPER: Ink = Ink("paper", "#ffffff");
const BLUE: Ink = Ink("blue", "#0072b2");
const GREEN: Ink = Ink("green", "#00805e");
const RED: Ink = Ink("red", "#c44e00");
const PURPLE: Ink = Ink("purple", "#b0568a");

type Point = (f64, f64);

#[derive(Default)]
struct Canvas(String);

impl Canvas {
    fn path(&mut self, shape: &str, Ink(class, colour): Ink, width: f64, is_dashed: bool) {
        let dashes = if is_dashed { r#" stroke-dasharray="9 7""# } else { "" };
        self.0 += &format!(
            r#"<path d="{shape}" fill="none" class="stroke-{class}" stroke="{colour}" stroke-width="{width}"{dashes}/>"#
        );
    }

    fn line(&mut self, points: &[Point], ink: Ink, width: f64, is_dashed: bool) {
        let points: Vec<String> = points.iter().map(|(x, y)| format!("{x:.1} {y:.1}")).collect();
        self.path(&format!("M{}", points.join("L")), ink, width, is_dashed);
    }

    /// `anchor` is `start`, `middle` or `end`.
    fn text(&mut self, (x, y): Point, anchor: &str, size: f64, Ink(class, colour): Ink, text: &str) {
        let y = y + size * 0.35;
        self.0 += &format!(
            r#"<text x="{x:.1}" y="{y:.1}" text-anchor="{anchor}" font-size="{size}" class="fill-{class}" fill="{colour}">{text}</text>"#
        );
    }

    /// A rounded box about a centre.
    fn pill(&mut self, (x, y): Point, (width, height): Point, radius: f64, fill: Ink, stroke: Ink) {
        let (x, y) = (x - width / 2.0, y - height / 2.0);
        self.0 += &format!(
            r#"<rect x="{x:.1}" y="{y:.1}" width="{width}" height="{height}" rx="{radius}" class="fill-{} stroke-{}" fill="{}" stroke="{}" stroke-width="2"/>"#,
            fill.0, stroke.0, fill.1, stroke.1
        );
    }

    fn finish(self, title: &str, (width, height): Point) -> String {
        format!(
            r##"<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 {width} {height}" role="img" font-family="system-ui, 'DejaVu Sans', sans-serif"><title>{title}</title><rect width="{width}" height="{height}" class="fill-paper" fill="#ffffff"/>{}</svg>
"##,
            self.0
        )
    }
}

pub fn write(path: &Path, contents: &str) -> Result<()> {
    std::fs::write(path, contents).with_context(|| format!("cannot write {}", path.display()))
}
