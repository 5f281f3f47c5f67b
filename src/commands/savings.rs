use anyhow::Result;
use serde_json::json;

use crate::{
    args::Savings,
    classroom::figures::{self, savings},
    show::{self, Table},
};

pub async fn run(args: Savings, as_json: bool) -> Result<()> {
    let points = savings::measure().await?;
    for (path, contents) in [(args.svg, savings::svg(&points)), (args.csv, savings::csv(&points))] {
        path.map_or(Ok(()), |path| figures::write(&path, &contents))?;
    }
    let mut table = Table::new(&["MERGE", "METHOD", ">READ", ">SAVED", ">IN THEORY"]);
    let percent = |share: f64| format!("{:.1}%", 100.0 * share);
    for point in &points {
        let (merge, read) = (format!("{} → {}", point.from, point.to), show::bytes(point.read_bytes));
        table.row([merge, point.method.to_owned(), read, percent(point.savings), percent(point.predicted_savings)]);
    }
    show::result(as_json, &json!({"points": points}), |_| table.to_string())
}
