//! put, get, rm and stat of one object.

use std::{io::Write, path::Path};

use anyhow::{Context, Result};
use restripe_client::{Error, Layout, Object, PackInfo, PutOptions, Role, internal::Session};
use restripe_model::{NULL_VERSION, Which};
use serde_json::json;
use tokio::io::AsyncReadExt;

use super::input::is_dash;
use crate::{
    args::objects::{Get, Put},
    show::{self, Table, bytes, text},
};

pub async fn put(client: &Session, args: Put, as_json: bool) -> Result<()> {
    let size_bytes =
        args.file.metadata().ok().filter(|file| file.is_file() && !is_dash(&args.file)).map(|file| file.len());
    let bar = show::progress("Storing", size_bytes);
    let (key, options) = (args.key()?, args.options().on_progress(move |bytes| bar.inc(bytes)));
    let object = match is_dash(&args.file) {
        _ if key.ends_with('/') => put_folder_marker(client, &key, &args.file, &options).await?,
        true => client.put_stream(&key, tokio::io::stdin(), &options).await?,
        false => client.put_file(&key, &args.file, &options).await?,
    };
    drop(options);
    show::result(as_json, &object, |object| {
        let (key, size, safety) = (text(&object.key), bytes(object.size_bytes), describe_safety(object));
        format!("Stored {key} ({size}) at {}{}{}.{safety}", object.code, planned(object), protections(object))
    })
}

/// S3 tools keep an empty folder as an empty object. Bytes under such a key would be lost to the next put like it.
async fn put_folder_marker(client: &Session, key: &str, input: &Path, options: &PutOptions) -> Result<Object> {
    let length = match is_dash(input) {
        true => tokio::io::stdin().read(&mut [0]).await?,
        false => tokio::fs::File::open(input).await?.read(&mut [0]).await?,
    };
    if length > 0 {
        return Err(
            Error::invalid(format!("{key:?} is a folder, and the input has no name. Give the whole key")).into()
        );
    }
    Ok(client.put_bytes(key, Vec::new(), options).await?)
}

/// An empty object has no stripes to lose.
fn describe_safety(object: &Object) -> String {
    show::safety::describe(object.safety.as_ref().filter(|_| object.size_bytes > 0))
}

fn planned(object: &Object) -> String {
    if object.plan.is_empty() { String::new() } else { format!(", planned for {}", object.plan.join(", ")) }
}

fn protections(object: &Object) -> String {
    let version = object.version_id.as_ref().map_or(String::new(), |id| format!(", as version {id}"));
    format!("{}{version}", if object.encrypted { ", encrypted" } else { "" })
}

pub fn code(object: &Object) -> String {
    object.converting_to.as_ref().map_or(object.code.clone(), |to| format!("{}→{to}", object.code))
}

pub async fn get(client: &Session, args: Get, as_json: bool) -> Result<()> {
    let (file, which) = (args.file()?, args.version.unwrap_or(Which::Current));
    let range = args.range.map_or(0..=u64::MAX, |range| range.first..=range.last);
    if is_dash(&file) {
        let mut download = client.read(&args.key, which, range).await?;
        // Unbuffered, because the standard handle looks for newlines in everything that it is given.
        let mut output = std::fs::File::from(std::os::fd::AsFd::as_fd(&std::io::stdout()).try_clone_to_owned()?);
        while let Some(piece) = download.next().await? {
            output = tokio::task::spawn_blocking(move || output.write_all(&piece).map(|()| output)).await??;
        }
        return Ok(());
    }
    if let Some(folder) = args.folder().filter(|folder| !folder.is_dir()) {
        // First, so that a wrong key leaves no folder behind.
        client.find_version(&args.key, which).await?;
        std::fs::create_dir_all(folder).with_context(|| format!("cannot make {}", folder.display()))?;
    }
    let bar = show::progress("Reading", Some(0));
    let advance = move |done: u64, total: u64| {
        bar.set_length(total);
        bar.set_position(done);
    };
    let size_bytes = client.read_to_file(&args.key, which, range, &file, advance).await?;
    let summary = format!("Wrote {} ({}).", text(&file.to_string_lossy()), bytes(size_bytes));
    // The file may be /dev/stdout, where a summary would join the object's bytes.
    if file.starts_with("/dev") && !as_json {
        show::note(&summary);
        return Ok(());
    }
    show::result(as_json, &json!({"key": args.key, "size_bytes": size_bytes}), |_| summary)
}

pub async fn delete(client: &Session, key: &str, as_json: bool) -> Result<()> {
    show::result(as_json, &client.delete(key).await?, |object| match &object.version_id {
        Some(id) if id != NULL_VERSION => format!("Deleted {}. It is kept as version {id}.", text(&object.key)),
        _ => format!("Deleted {}.", text(&object.key)),
    })
}

pub async fn remove_version(client: &Session, key: &str, id: &str, as_json: bool) -> Result<()> {
    show::result(as_json, &client.delete_version(key, id).await?, |removed| {
        format!(
            "Removed the {} {id} of {}.",
            if removed.delete_marker { "delete marker" } else { "version" },
            text(key)
        )
    })
}

pub async fn stat(client: &Session, key: &str, as_json: bool) -> Result<()> {
    show::result(as_json, &client.stat(key).await?, describe_layout)
}

fn describe_layout(Layout { object, stored_bytes, stripes, pack, .. }: &Layout) -> String {
    let mut table = Table::new(&[">STRIPE", "CODE", ">α", "ROLE", ">SIZE", "NODE", "SHARD"]);
    for (index, stripe) in stripes.iter().enumerate() {
        for shard in &stripe.shards {
            let role = if shard.role == Role::Data { "data" } else { "parity" };
            table.row([
                index.to_string(),
                stripe.code.clone(),
                stripe.alpha.to_string(),
                role.to_owned(),
                bytes(shard.size_bytes),
                text(&shard.address),
                shard.id.clone(),
            ]);
        }
    }
    let mut summary = format!(
        "{}: {} at {}{}{}, put {}.\nStored: {} in {}.",
        text(&object.key),
        bytes(object.size_bytes),
        code(object),
        planned(object),
        protections(object),
        show::time(object.modified_ms),
        bytes(*stored_bytes),
        show::count(stripes.len() as u64, "stripe")
    );
    summary += &show::repair_cost(stripes).map_or(String::new(), |line| format!("\n{line}"));
    if pack.as_ref().is_some_and(|pack| pack.inline) {
        summary += "\nIts bytes are in the catalog and its copies until they are moved into a pack.";
    } else if let Some(PackInfo { id, objects, stored_bytes, reclaimable_bytes, .. }) = pack {
        let (objects, stored) = (show::count(*objects, "object"), bytes(*stored_bytes));
        summary += &format!("\nThat is its share of pack {id}, which stores {stored} for {objects}.");
        if *reclaimable_bytes > 0 {
            summary += &format!(" `restripe gc` would free {} of it.", bytes(*reclaimable_bytes));
        }
    }
    summary += &describe_safety(object);
    if stripes.is_empty() { summary } else { format!("{table}\n\n{summary}") }
}
