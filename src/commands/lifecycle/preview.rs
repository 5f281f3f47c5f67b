//! `lifecycle set --dry-run`: counts what one rule calls for now, by the test that the coordinator applies.

use std::collections::BTreeMap;

use anyhow::Result;
use restripe_client::internal::{ListRequest, Session};
use restripe_common::{Platform, SystemPlatform};
use restripe_model::{ActiveRules, ListEntry, Ranking, Rule, Which, tags};
use serde::Serialize;
use serde_json::Value;

use super::describe::{describe, fields};
use crate::show::{self, Table, bytes, count, text};

const PAGE: usize = 999;

#[derive(Clone, Copy, Default, Serialize)]
struct Effect {
    /// All that the rule applies to, whatever their age.
    covered_objects: u64,
    covered_bytes: u64,
    deleted_objects: u64,
    deleted_bytes: u64,
    converted_objects: u64,
    converted_bytes: u64,
    aborted_uploads: u64,
}

/// The total, and each bucket's share. Keys with no slash count under an empty name.
#[derive(Default)]
struct Tally {
    total: Effect,
    buckets: BTreeMap<String, Effect>,
}

impl Tally {
    fn add(&mut self, key: &str, change: impl Fn(&mut Effect)) {
        change(&mut self.total);
        change(self.buckets.entry(key.split_once('/').map_or("", |(bucket, _)| bucket).to_owned()).or_default());
    }

    async fn count_objects(&mut self, client: &Session, rule: &Rule, active: &ActiveRules) -> Result<()> {
        let attribute_prefix = Some(tags::PREFIX.to_owned());
        let mut list = ListRequest { prefix: rule.prefix.clone(), attribute_prefix, ..Default::default() };
        let (mut after, mut ranking) = (Which::Current, Ranking::default());
        let is_for_history = rule.noncurrent_expiration.is_some() || !rule.noncurrent_transitions.is_empty();
        let is_for_current = rule.expiration.is_some() || !rule.transitions.is_empty() || !is_for_history;
        loop {
            let mut page = match is_for_history {
                true => client.version_entries(list.clone(), after, PAGE).await?,
                false => client.entries(list.clone(), PAGE).await?,
            };
            let Some(ListEntry::Object(last)) = page.last() else { return Ok(()) };
            (list.after, after) = (last.key.clone(), Which::Id(last.version.id));
            for entry in &mut page {
                let ListEntry::Object(object) = entry else { continue };
                if object.version.is_marker || (object.version.is_latest() && !is_for_current) {
                    continue;
                }
                ranking.rank(object);
                let add = |objects: &mut u64, bytes: &mut u64| {
                    (*objects, *bytes) = (*objects + 1, *bytes + object.plain_bytes())
                };
                if rule.covers(object) {
                    self.add(&object.key, |own| add(&mut own.covered_objects, &mut own.covered_bytes));
                }
                if active.has_expired(object) {
                    self.add(&object.key, |own| add(&mut own.deleted_objects, &mut own.deleted_bytes));
                } else if active.due(object).is_some() {
                    self.add(&object.key, |own| add(&mut own.converted_objects, &mut own.converted_bytes));
                }
            }
        }
    }

    async fn count_uploads(&mut self, client: &Session, rule: &Rule, active: &ActiveRules) -> Result<()> {
        let mut after = (String::new(), None);
        loop {
            let page = client.uploads(&rule.prefix, (&after.0, after.1), PAGE).await?;
            let Some(last) = page.last() else { return Ok(()) };
            after = (last.spec.key.clone(), Some(last.id));
            for upload in page.iter().filter(|upload| active.is_abandoned(upload)) {
                self.add(&upload.spec.key, |own| own.aborted_uploads += 1);
            }
        }
    }

    fn describe(&self) -> String {
        let amount = |objects: u64, size_bytes: u64| format!("{} ({})", count(objects, "object"), bytes(size_bytes));
        let cells = |own: &Effect| {
            [
                amount(own.covered_objects, own.covered_bytes),
                amount(own.deleted_objects, own.deleted_bytes),
                amount(own.converted_objects, own.converted_bytes),
                count(own.aborted_uploads, "upload"),
            ]
        };
        let mut table = Table::new(&["BUCKET", ">COVERS", ">DELETES NOW", ">CONVERTS NOW", ">ABORTS NOW"]);
        for (name, own) in &self.buckets {
            table.row([if name.is_empty() { "(none)".to_owned() } else { text(name) }].into_iter().chain(cells(own)));
        }
        let [covered, deleted, converted, aborted] = cells(&self.total);
        let summary = format!(
            "The rule covers {covered}. Now it would delete {deleted}, convert {converted} and abort {aborted}.\n\
             Nothing was changed."
        );
        if self.buckets.is_empty() { summary } else { format!("{table}\n\n{summary}") }
    }
}

#[derive(Serialize)]
struct Bucket<'a> {
    name: &'a str,
    #[serde(flatten)]
    effect: Effect,
}

#[derive(Serialize)]
struct Report<'a> {
    #[serde(flatten)]
    rule: Value,
    dry_run: bool,
    #[serde(flatten)]
    total: Effect,
    buckets: Vec<Bucket<'a>>,
    warnings: &'a [String],
}

pub async fn show(client: &Session, rule: &Rule, warnings: &[String], as_json: bool) -> Result<()> {
    let (active, mut tally) = (ActiveRules::new(vec![rule.clone()], SystemPlatform.now_ms()), Tally::default());
    tally.count_objects(client, rule, &active).await?;
    if rule.abort_uploads_after_seconds.is_some() {
        tally.count_uploads(client, rule, &active).await?;
    }
    let buckets = tally.buckets.iter().map(|(name, &effect)| Bucket { name, effect }).collect();
    let report = Report { rule: fields(rule), dry_run: true, total: tally.total, buckets, warnings };
    show::result(as_json, &report, |_| {
        format!("{}\n\n{}{}", describe(std::slice::from_ref(rule)), tally.describe(), show::safety::warnings(warnings))
    })
}
