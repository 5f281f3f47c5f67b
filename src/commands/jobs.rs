//! Commands that start, follow or cancel a job.

use anyhow::Result;
use restripe_client::{ConvertOptions, Error, Job, JobState, Method, internal::Session};
use restripe_proto::v1::job_spec::Drain;
use serde_json::json;

use crate::{
    args::{Convert, JobAction, Pace, Verdict},
    show::{self, Table, report},
};

pub async fn convert(client: &Session, args: Convert, as_json: bool) -> Result<()> {
    let method = match (args.reencode, args.whole_shards) {
        (true, _) => Method::Reencode,
        (_, true) => Method::WholeShards,
        _ => Method::Optimal,
    };
    let options =
        ConvertOptions::new(args.to).route(args.route.into()).method(method).verify(args.verify).dry_run(args.dry_run);
    let options = options.cheap_repair(args.cheap_repair).limit_rate(args.pace.limit_rate);
    let start = async |client: &Session| match args.key {
        Some(key) => client.convert(&key, &options).await,
        None => client.convert_prefix(&args.prefix.unwrap_or_default(), &options).await,
    };
    follow(client, start, args.pace.detach, as_json).await
}

pub async fn scrub(client: &Session, pace: &Pace, verdict: &Verdict, as_json: bool) -> Result<()> {
    if pace.detach {
        return follow(client, async |client| client.scrub(pace.limit_rate).await, true, as_json).await;
    }
    let found = watch(client, &client.scrub(pace.limit_rate).await?.id, as_json).await?.upkeep;
    verdict.judge(found.damaged_shards + found.unreachable_shards + found.damaged_records + found.damaged_copies)
}

pub async fn drain(client: &Session, nodes: Drain, undo: bool, pace: &Pace, as_json: bool) -> Result<()> {
    if !undo {
        return follow(client, async |client| client.drain_any(nodes, pace.limit_rate).await, pace.detach, as_json)
            .await;
    }
    client.undrain_any(nodes.clone()).await?;
    let (kind, name) = if nodes.host.is_empty() { ("node", nodes.node) } else { ("host", nodes.host) };
    show::result(as_json, &json!({kind: name, "draining": false}), |_| format!("The {kind} takes shards again."))
}

pub async fn follow(
    client: &Session,
    start: impl AsyncFnOnce(&Session) -> Result<Job, Error>,
    detach: bool,
    as_json: bool,
) -> Result<()> {
    let job = start(client).await?;
    match detach {
        true => show::result(as_json, &job, |job| format!("Started. Follow it with `restripe jobs watch {}`.", job.id)),
        false => watch(client, &job.id, as_json).await.map(drop),
    }
}

pub async fn wait(client: &Session, id: &str) -> Result<Job> {
    let bar = show::progress("Working", Some(0));
    let advance = |job: &Job| {
        bar.set_prefix(job.kind);
        bar.set_length(job.total_bytes);
        bar.set_position(job.done_bytes);
    };
    Ok(client.wait(id, advance).await?)
}

async fn watch(client: &Session, id: &str, as_json: bool) -> Result<Job> {
    let job = wait(client, id).await?;
    // A job that achieved nothing needs only its error.
    let has_news = job.conversion.as_ref().map_or(job.done_bytes, |conversion| conversion.objects) > 0
        || job.rewind.is_some_and(|own| own.restored_objects + own.deleted_objects + own.unchanged_objects > 0);
    if job.state == JobState::Done || has_news {
        show::unless_unread(show::result(as_json, &job, report::describe))?;
    }
    Ok(job.check()?)
}

pub async fn manage(client: &Session, action: Option<JobAction>, as_json: bool) -> Result<()> {
    let jobs = client.jobs().await?;
    let find = |start: &str| match jobs.iter().filter(|job| job.id.starts_with(start)).collect::<Vec<&Job>>()[..] {
        [job] if !start.is_empty() => Ok(job.id.as_str()),
        [] => Err(Error::not_found(format!("no job's id starts with {start:?}. See `restripe jobs`"))),
        _ => Err(Error::invalid(format!("{start:?} does not single out one job"))),
    };
    match action {
        None => show::result(as_json, &json!({"jobs": jobs}), |_| describe(&jobs)),
        Some(JobAction::Watch { id }) => watch(client, find(&id)?, as_json).await.map(drop),
        Some(JobAction::Cancel { id }) => {
            client.cancel(find(&id)?).await?;
            let describe = |job: &Job| match job.state {
                JobState::Cancelled => format!("Cancelled at {}. What was done stays done.", percent(job)),
                _ => "The job had already ended.".to_owned(),
            };
            show::result(as_json, &wait(client, find(&id)?).await?, describe)
        }
    }
}

fn percent(job: &Job) -> String {
    let share = (job.done_bytes as f64 / job.total_bytes.max(1) as f64 * 100.0).floor();
    if job.state == JobState::Done { "100%".to_owned() } else { format!("{share}%") }
}

fn describe(jobs: &[Job]) -> String {
    let mut table = Table::new(&["ID", "STARTED", "STATE", ">DONE", ">TRAFFIC", "JOB"]);
    for job in jobs {
        let mut what = format!("{} {}", job.kind, show::text(&job.subject)).trim_end().to_owned();
        if let Some(conversion) = &job.conversion {
            what += &format!(" to {}{}", conversion.to, if conversion.dry_run { " (dry run)" } else { "" });
        }
        if let Some(rewind) = job.rewind {
            what += &format!(" to {}{}", show::time(rewind.to_ms), if rewind.dry_run { " (dry run)" } else { "" });
        }
        what += if job.automatic { " (automatic)" } else { "" };
        let state = format!("{:?}", job.state).to_lowercase();
        table.row([
            job.id[..8].to_owned(),
            show::time(job.started_ms),
            state,
            percent(job),
            show::bytes(job.traffic.wire_bytes),
            what,
        ]);
    }
    if jobs.is_empty() { "No jobs.".to_owned() } else { table.to_string() }
}
