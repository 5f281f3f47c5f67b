//! Stores a file on a throwaway cluster, converts it by every method, and reads it back with nodes stopped.

use std::{collections::BTreeMap, io::Write, path::Path};

use anyhow::{Context, Result, ensure};
use restripe_client::{ConvertOptions, Job, Layout, Method, NodeTraffic, Role, Route, internal::Session};
use restripe_codes::Plan;
use serde::Serialize;
use serde_json::json;
use tempfile::TempPath;
use tokio::io::AsyncReadExt;

use super::{
    input::{is_dash, spool},
    jobs::wait,
};
use crate::{
    args::Demo,
    classroom::Classroom,
    local::Throwaway,
    show::{self, Table, bytes, bytes_or_dash, report},
    signals,
};

const SAMPLE_BYTES: usize = 32 << 20;
const KEY: &str = "demo";

#[derive(Serialize)]
struct Outcome {
    object_bytes: u64,
    verified: bool,
    stopped_nodes: Vec<String>,
    conversion: Job,
    reencode: Job,
}

/// One stored and converted copy of the file.
struct Run {
    before: Layout,
    after: Layout,
    job: Job,
}

pub async fn serve(args: Demo, as_json: bool) -> Result<()> {
    let (address, stop) = (args.listen.as_deref().unwrap_or("127.0.0.1:0"), signals::stop()?);
    let classroom = Classroom::bind(address, args.from, args.to, args.route.into()).await?;
    let url = classroom.url();
    show::result(as_json, &json!({"url": url}), |_| format!("Open {url} in a browser. Ctrl-C stops the demo."))?;
    classroom.serve(stop).await
}

pub async fn run(args: Demo, as_json: bool) -> Result<()> {
    let plan = restripe_model::plan_for(args.from, &[args.to], args.cheap_repair)?;
    restripe_model::check_plan(&plan)?;
    let made = match &args.file {
        None => Some(sample(&plan)?),
        Some(path) if is_dash(path) => Some(spool(tokio::io::stdin()).await?),
        Some(path) => {
            let unreadable = || format!("cannot read {}", path.display());
            let file = tokio::fs::File::open(path).await.with_context(unreadable)?;
            if file.metadata().await?.is_file() { None } else { Some(spool(file).await.with_context(unreadable)?) }
        }
    };
    let file = made.as_deref().or(args.file.as_deref()).context("no file")?;
    let say = |line: String| if as_json { Ok(()) } else { show::print(&line) };

    let count = Throwaway::nodes_for(&plan);
    let mut throwaway = Throwaway::start(count).await?;
    let client = throwaway.client.clone();
    say(format!("Started a coordinator and {count} storage nodes, which talk gRPC on loopback."))?;

    let baseline =
        store_and_convert(&client, file, &plan, ConvertOptions::new(args.to).method(Method::Reencode)).await?;
    let (route, optimal) = (Route::from(args.route), ConvertOptions::new(args.to));
    let whole_shards = store_and_convert(&client, file, &plan, optimal.clone().method(Method::WholeShards)).await?;
    let other_route = if route == Route::Direct { Route::Coordinator } else { Route::Direct };
    let other = store_and_convert(&client, file, &plan, optimal.clone().route(other_route)).await?;
    let run = store_and_convert(&client, file, &plan, optimal.route(route)).await?;
    let [coordinator, direct] = if route == Route::Direct { [&other, &run] } else { [&run, &other] };
    let methods = [
        ("re-encoding", &baseline),
        ("whole shards", &whole_shards),
        ("bandwidth-optimal", coordinator),
        ("direct route", direct),
    ];
    say(describe(&run, &baseline, &methods))?;

    if args.cheap_repair {
        [&run.before, &run.after].iter().filter_map(|own| show::repair_cost(&own.stripes)).try_for_each(say)?;
    }

    let first_stripe = run.after.stripes.iter().take(1).flat_map(|stripe| &stripe.shards);
    let stopped_nodes: Vec<String> =
        first_stripe.take(args.to.tolerance()).map(|shard| shard.address.clone()).collect();
    stopped_nodes.iter().for_each(|address| _ = throwaway.cluster.kill_node(address));
    ensure!(matches(&client, file).await?, "the file read back differs from the original. Did it change meanwhile?");
    say(format!(
        "Stopped {} and read the file back: every byte matches.",
        show::count(stopped_nodes.len() as u64, "node")
    ))?;

    let outcome = Outcome {
        object_bytes: run.after.object.size_bytes,
        verified: true,
        stopped_nodes,
        conversion: run.job,
        reencode: baseline.job,
    };
    if as_json { show::print(&serde_json::to_string(&outcome)?) } else { Ok(()) }
}

fn sample(plan: &Plan) -> Result<TempPath> {
    let mut file = tempfile::NamedTempFile::new()?;
    file.write_all(&Throwaway::sample(plan, SAMPLE_BYTES))?;
    Ok(file.into_temp_path())
}

async fn store_and_convert(client: &Session, file: &Path, plan: &Plan, options: ConvertOptions) -> Result<Run> {
    let bar = show::progress("Storing", Some(file.metadata()?.len()));
    let put = Throwaway::put_options(plan).on_progress(move |bytes| bar.inc(bytes));
    client.put_file(KEY, file, &put).await?;
    drop(put);
    let before = client.stat(KEY).await?;
    let job = wait(client, &client.convert(KEY, &options).await?.id).await?.check()?;
    Ok(Run { before, after: client.stat(KEY).await?, job })
}

async fn matches(client: &Session, file: &Path) -> Result<bool> {
    let (mut download, mut original) = (client.get(KEY, ..).await?, tokio::fs::File::open(file).await?);
    let mut expected = Vec::new();
    while let Some(piece) = download.next().await? {
        expected.clear();
        (&mut original).take(piece.len() as u64).read_to_end(&mut expected).await?;
        if expected != piece {
            return Ok(false);
        }
    }
    Ok(original.read(&mut [0]).await? == 0)
}

/// What a node holds: the kind of shard, and its number.
type Holding = (u8, usize);
const HOLDINGS: [&str; 3] = ["data", "parity", "new parity"];

impl Run {
    /// Each node's traffic under the first shard that it holds, so that two placements can stand side by side.
    fn by_holding(&self) -> BTreeMap<Holding, (&str, Option<&NodeTraffic>)> {
        let mut firsts: BTreeMap<&str, Holding> = BTreeMap::new();
        for (holding, address) in holdings(&self.before)
            .chain(holdings(&self.after).map(|((kind, number), address)| ((kind * 2, number), address)))
        {
            firsts.entry(address).or_insert(holding);
        }
        let traffic = |address: &str| self.job.traffic.nodes.iter().find(|node| node.address == address);
        firsts.into_iter().map(|(address, holding)| (holding, (address, traffic(address)))).collect()
    }
}

fn holdings(layout: &Layout) -> impl Iterator<Item = (Holding, &str)> {
    let data = layout.stripes.iter().flat_map(|stripe| &stripe.shards).filter(|shard| shard.role == Role::Data);
    let parities = layout
        .stripes
        .iter()
        .flat_map(|stripe| stripe.shards.iter().filter(|shard| shard.role == Role::Parity).enumerate());
    let data = data.enumerate().map(|(number, shard)| ((0, number), shard.address.as_str()));
    data.chain(parities.map(|(number, shard)| ((1, number), shard.address.as_str())))
}

fn describe(run: &Run, baseline: &Run, compared: &[(&str, &Run)]) -> String {
    let (object, Some(conversion)) = (&run.before.object, &run.job.conversion) else { return String::new() };
    let Some(first) = run.before.stripes.first() else {
        return "The file is empty, so it has no shards to convert.".to_owned();
    };
    let (shard_bytes, traffic) = (first.shards[0].size_bytes, &run.job.traffic);
    let route = if conversion.route == Route::Direct { "directly between nodes" } else { "through the coordinator" };
    let mut heading = format!(
        "Stored {} at {}: {}, shards of {}, α = {}.\nConverted it to {} {route}, and copies of it by the other methods.",
        bytes(object.size_bytes),
        object.code,
        show::count(run.before.stripes.len() as u64, "stripe"),
        bytes(shard_bytes),
        first.alpha,
        conversion.to
    );
    conversion
        .readings
        .keys()
        .for_each(|reading| heading += &format!("\nIn the conversion, {}.", report::reason(reading)));

    let mut nodes = Table::new(&["NODE", "HOLDS", ">PULLED", ">PUSHED", ">   RE-ENCODING: PULLED", ">PUSHED"]);
    let (ours, theirs) = (run.by_holding(), baseline.by_holding());
    let rows: BTreeMap<&Holding, &str> = theirs
        .keys()
        .map(|holding| (holding, "-"))
        .chain(ours.iter().map(|(holding, node)| (holding, node.0)))
        .collect();
    for (holding, address) in rows {
        let cells = [&ours, &theirs].map(|side| {
            side.get(holding).and_then(|node| node.1).map_or([0, 0], |node| [node.read_bytes, node.written_bytes])
        });
        let names = [address.to_owned(), format!("{} {}", HOLDINGS[usize::from(holding.0)], holding.1)];
        nodes.row(names.into_iter().chain(cells.concat().into_iter().map(bytes_or_dash)));
    }
    let totals = [
        traffic.read_bytes,
        traffic.written_bytes,
        baseline.job.traffic.read_bytes,
        baseline.job.traffic.written_bytes,
    ];
    nodes.row(["total".to_owned(), String::new()].into_iter().chain(totals.map(bytes)));

    let mut methods = Table::new(&["TRAFFIC", ">SHARDS", ">PAYLOAD", ">AT THE SOCKETS", ""]);
    let largest = baseline.job.traffic.payload_bytes();
    let measured =
        compared.iter().map(|&(name, run)| (name, run.job.traffic.payload_bytes(), bytes(run.job.traffic.wire_bytes)));
    let mut rows: Vec<(&str, u64, String)> = measured.collect();
    // The direct route comes last, because the bound does not bind it.
    rows.splice(
        rows.len() - 1..rows.len() - 1,
        conversion.bound_bytes.map(|bound| ("the bound", bound, String::new())),
    );
    for (name, payload, wire) in rows {
        methods.row([
            name.to_owned(),
            show::number(payload as f64 / shard_bytes as f64),
            bytes(payload),
            wire,
            show::bar(payload as f64, largest as f64),
        ]);
    }
    let baseline = &baseline.job.traffic;
    let note = match baseline.wire_bytes > 2 * baseline.payload_bytes() {
        true => {
            "\nThis file is so small that headers outweigh its payload, so the sockets show little of the saving.\n\
                 Try one of a few megabytes.\n"
        }
        false => "",
    };
    format!("{heading}\n\n{nodes}\n\n{methods}\n{note}")
}
