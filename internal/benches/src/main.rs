//! The product beside its peers and the machine's limits, taking turns within one run. Prints Markdown.

mod access;
mod catalog;
mod cluster;
mod database;
mod fabric;
mod kernels;
mod limits;
mod link;
mod memory;
mod namespace;
mod packs;
mod peers;
mod postgres;
mod protection;
mod repair;
mod report;
mod scale;
mod scale_out;
mod slow_node;
mod slow_senders;
mod transfers;
mod upkeep;

use anyhow::{Result, ensure};

type Section = (&'static str, fn() -> Result<()>);

const SECTIONS: [Section; 23] = [
    ("kernels", kernels::run),
    ("transfers", transfers::run),
    ("conversions", transfers::conversions),
    ("gateway", transfers::gateway),
    ("encryption", protection::encryption),
    ("versions", protection::versions),
    ("access", access::run),
    ("link", link::run),
    ("scale-out", scale_out::run),
    ("repair", repair::run),
    ("slow-node", slow_node::run),
    ("slow-senders", slow_senders::run),
    ("latency", scale::latency),
    ("memory", memory::run),
    ("peers", peers::run),
    ("ceph", peers::beside_ceph),
    ("packs", packs::run),
    ("objects", scale::objects),
    ("catalog", catalog::run),
    ("postgres", postgres::run),
    ("nodes", scale::nodes),
    ("upkeep", upkeep::run),
    ("plans", scale::plans),
];

fn main() -> Result<()> {
    // So that the client library is measured as the command runs it.
    restripe_common::tune_allocator();
    let (wanted, names): (Vec<String>, _) = (std::env::args().skip(1).collect(), SECTIONS.map(|(name, _)| name));
    ensure!(wanted.iter().all(|name| names.contains(&name.as_str())), "the sections are {}", names.join(", "));
    let processor = std::fs::read_to_string("/proc/cpuinfo")?;
    let model = processor.lines().find_map(|line| line.strip_prefix("model name")?.split(": ").nth(1));
    let (cores, kernel) = (std::thread::available_parallelism()?, restripe_codes::Kernel::best().name());
    println!("{}, {cores} cores, the {kernel} kernel.", model.unwrap_or("An unknown processor"));
    for (name, run) in SECTIONS {
        if wanted.is_empty() || wanted.iter().any(|own| own == name) {
            println!("\n### {name}\n\n| work | restripe | beside | ratio | target | |\n|---|--:|---|--:|---|---|");
            run()?;
        }
    }
    Ok(())
}
