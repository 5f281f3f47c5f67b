//! A job's report, for a person.

use indicatif::HumanCount;
use restripe_client::{Conversion, Job, JobState, Rebalance, Rewind, Route};

use super::{Table, bar, bytes, bytes_or_dash, count, safety, text};
use crate::units::format::exact_time;

pub fn describe(job: &Job) -> String {
    let mut parts = match &job.conversion {
        Some(conversion) => describe_conversion(job, conversion),
        None => vec![job.rewind.map_or_else(|| describe_upkeep(job), |rewind| describe_rewind(job, rewind))],
    };
    let is_about_stripes = job.total_bytes > 0;
    parts
        .last_mut()
        .into_iter()
        .for_each(|last| *last += &safety::describe(job.safety.as_ref().filter(|_| is_about_stripes)));
    if job.resumes > 0 {
        parts.push(format!(
            "The job was resumed {}. Up to a second's traffic before each is not counted.",
            count(job.resumes.into(), "time")
        ));
    }
    if job.failures.len() > 1 {
        parts.push(
            job.failures.iter().map(|failure| format!("Failed: {}", text(failure))).collect::<Vec<String>>().join("\n"),
        );
    }
    parts.join("\n\n")
}

fn describe_rewind(job: &Job, rewind: Rewind) -> String {
    let Rewind { restored_objects, restored_bytes, deleted_objects, unchanged_objects, newer_objects, .. } = rewind;
    let mut summary = format!(
        "{} {} to {}: {} back ({}), {} deleted, {} unchanged.",
        if rewind.dry_run { "Would rewind" } else { "Rewound" },
        text(&job.subject),
        exact_time(rewind.to_ms),
        count(restored_objects, "object"),
        bytes(restored_bytes),
        HumanCount(deleted_objects),
        HumanCount(unchanged_objects),
    );
    if newer_objects > 0 {
        summary += &format!("\nWritten since the rewind began, and left alone: {}.", count(newer_objects, "key"));
    }
    summary + if rewind.dry_run { "\nNothing was changed." } else { "" }
}

/// Why stripes were read as they were.
pub fn reason(reading: &str) -> &str {
    match reading {
        "nothing" => "nothing is read, because parities are only kept or dropped",
        "parities" => "the old parities stand in for the data that stays together",
        "piggybacks" => "the old parities and part of each data shard are read, because this change was planned",
        "data" => "all the data is read, because nothing less will do by this method",
        "unplanned_raise" => "all the data is read, because no piggybacks are stored for this raise",
        "decode" => "k shards are read and decoded, because some data was missing",
        "recut" => "all the data is read and re-encoded, because cheap repair needs its shards cut another way",
        "outgrown" => "all the data is read, and repairs stop being cheap, because the new code has no rotated form",
        other => other,
    }
}

fn describe_conversion(job: &Job, conversion: &Conversion) -> Vec<String> {
    let (traffic, Conversion { from, to, dry_run, .. }) = (&job.traffic, conversion);
    if conversion.objects == 0 && job.state == JobState::Done {
        return vec![match conversion.unchanged_objects {
            0 => format!("Nothing to do: no key starts with \"{}\".", text(&job.subject)),
            unchanged => format!("Nothing to do: {} already at {to}.", count(unchanged, "object")),
        }];
    }
    let verb = if *dry_run { "Would convert" } else { "Converted" };
    let route = if conversion.route == Route::Direct { "directly between nodes" } else { "through the coordinator" };
    let mut heading = format!("{verb} {} from {from} to {to}, {route}.", count(conversion.objects, "object"));
    if conversion.unchanged_objects > 0 {
        heading += &format!(" Already at {to}: {}.", conversion.unchanged_objects);
    }
    for (reading, &stripes) in &conversion.readings {
        heading += &format!("\n  {}: {}.", count(stripes, "stripe"), reason(reading));
    }

    if job.upkeep.repacked_objects > 0 {
        let objects = count(job.upkeep.repacked_objects, "small object");
        heading += &format!(
            "\n  {objects}: read and written anew, because the rest of the pack keeps its code or is deleted, or\n  \
             because the family of code changes."
        );
    }

    let mut nodes = Table::new(&["NODE", ">PULLED", ">PUSHED"]);
    traffic.nodes.iter().for_each(|node| {
        nodes.row([text(&node.address), bytes_or_dash(node.read_bytes), bytes_or_dash(node.written_bytes)])
    });
    nodes.row(["total".to_owned(), bytes(traffic.read_bytes), bytes(traffic.written_bytes)]);

    let mut totals = Table::new(&["TRAFFIC", ">BYTES", ""]);
    let largest = conversion.reencode_bytes.max(traffic.payload_bytes()) as f64;
    let rows = [
        ("re-encoding", Some(conversion.reencode_bytes)),
        ("this conversion", Some(traffic.payload_bytes())),
        ("the bound", conversion.bound_bytes),
    ];
    for (name, value) in rows {
        totals.row([
            name.to_owned(),
            value.map_or("unknown".to_owned(), bytes),
            bar(value.unwrap_or(0) as f64, largest),
        ]);
    }
    vec![heading, nodes.to_string(), totals.to_string(), conversion_notes(job, conversion).join("\n")]
}

fn conversion_notes(job: &Job, conversion: &Conversion) -> Vec<String> {
    let (traffic, mut notes) = (&job.traffic, Vec::new());
    if !conversion.dry_run {
        notes.push(format!("At the sockets: {}.", bytes(traffic.wire_bytes)));
    }
    if conversion.route == Route::Direct && traffic.cross_zone_bytes > 0 {
        notes.push(across_zones(job));
    }
    if traffic.relocated_bytes > 0 {
        let (moved, size) = (count(job.upkeep.moved_shards, "shard"), bytes(traffic.relocated_bytes));
        notes.push(format!(
            "Relocated besides: {size} in {moved}, to keep each stripe spread over nodes, hosts and zones."
        ));
    }
    if conversion.extra_bytes > 0 && job.state == JobState::Done {
        notes.push(format!(
            "Faults added {} to the plan. Rebuilt: {}.",
            bytes(conversion.extra_bytes),
            count(job.upkeep.rebuilt_shards, "shard")
        ));
    }
    notes.push(format!(
        "Stored: {} before, {} after ({} {}). Peak extra space: at most {}.",
        bytes(conversion.stored_before_bytes),
        bytes(conversion.stored_after_bytes),
        bytes(conversion.gained_bytes.unsigned_abs()),
        if conversion.gained_bytes < 0 { "more" } else { "gained" },
        bytes(conversion.peak_extra_bytes)
    ));
    if let Some(plan) = &conversion.better_plan {
        notes.push(format!(
            "Storing with `put --plan {plan}` would have saved {}.",
            bytes(conversion.better_plan_saves_bytes)
        ));
    }
    notes
}

fn across_zones(job: &Job) -> String {
    format!("Between zones, or hosts that are in none: {}.", bytes(job.traffic.cross_zone_bytes))
}

fn describe_upkeep(job: &Job) -> String {
    let (found, shards) = (&job.upkeep, |number: u64| count(number, "shard"));
    let moved = bytes(job.traffic.payload_bytes() + job.traffic.relocated_bytes);
    let mut lines = vec![match job.kind {
        "scrub" => format!(
            "Checked {}: {} damaged or missing. At the sockets: {}.",
            shards(found.checked_shards),
            found.damaged_shards,
            bytes(job.traffic.wire_bytes)
        ),
        "gc" | "compact" => format!("Deleted {} ({}).", shards(found.deleted_shards), bytes(found.deleted_bytes)),
        "repair"
            if found.rebuilt_shards
                + found.moved_shards
                + found.found_shards
                + found.repacked_objects
                + found.widened_stripes
                == 0
                && job.state == JobState::Done =>
        {
            "Nothing to repair.".to_owned()
        }
        "rebalance" => describe_rebalance(job),
        _ => format!(
            "Rebuilt {} and moved {}, with {moved} of traffic.",
            shards(found.rebuilt_shards),
            found.moved_shards
        ),
    }];
    if found.rebuilt_shards > 0 && job.traffic.cross_zone_bytes > 0 {
        lines.push(across_zones(job));
    }
    if found.repacked_objects > found.found_objects {
        let (objects, packs) = (count(found.repacked_objects, "small object"), count(found.written_packs, "pack"));
        lines.push(format!("Gathered {objects} into {packs} ({}).", bytes(job.traffic.written_bytes)));
    }
    lines.extend(found.compaction_problem.iter().map(|problem| format!("Not compacted: {}.", text(problem))));
    let remarks = [
        (found.found_objects, "Small objects that had moved since the backup, and were found again"),
        (found.widened_stripes, "Stripes that were written at a smaller k, and now have their code"),
        (found.damaged_shards, "Run `restripe repair` to rebuild the damaged shards"),
        (found.damaged_records, "Damaged catalog records, which `restripe status` names"),
        (found.damaged_copies, "Damaged files of the catalog's copies. Those of the live catalog are replaced"),
        (found.found_shards, "Shards that had moved since the backup, and were found again"),
        (found.unreachable_shards, "Shards not checked, because their nodes are down"),
        (found.lost_stripes, "Stripes that have lost more shards than they survive"),
        (found.waiting_shards, "Shards to delete when their nodes are back"),
        (found.held_objects, "Old versions to delete when their readers have finished"),
        (found.unknown_shards, "Shards that the catalog does not know, left alone (see `restripe gc --help`)"),
    ];
    lines.extend(
        remarks.iter().filter(|(number, _)| *number > 0).map(|(number, remark)| format!("{remark}: {number}.")),
    );
    lines.extend(
        found.unknown_problem.iter().map(|problem| format!("Those were not deleted, since {}.", text(problem))),
    );
    lines.join("\n")
}

fn describe_rebalance(job: &Job) -> String {
    let Some(Rebalance { dry_run, spread_before_percent: before, spread_after_percent: after, .. }) = job.rebalance
    else {
        return String::new();
    };
    let (shards, size) = (count(job.upkeep.moved_shards, "shard"), bytes(job.traffic.relocated_bytes));
    let summary = match (job.upkeep.moved_shards, dry_run) {
        _ if job.state != JobState::Done => return format!("Moved {shards} ({size})."),
        (0, _) => format!("Nothing to move. The fullest and the emptiest node differ by {before}% of the mean."),
        (_, true) => format!(
            "Would move {shards} ({size}). The fullest and the emptiest node would differ by {after}% of the mean, not {before}%."
        ),
        (_, false) => format!(
            "Moved {shards} ({size}). The fullest and the emptiest node now differ by {after}% of the mean, not {before}%."
        ),
    };
    let limit = "\nThey come no closer, because shards move whole, and those of one stripe, now or as planned, need different nodes.";
    summary + if after > 10 { limit } else { "" }
}
