//! Tells an operator what the nodes have, and why a recovery took none of it.

use std::{
    collections::{BTreeMap, BTreeSet},
    time::{Duration, UNIX_EPOCH},
};

use restripe_common::{Error, Result};
use restripe_proto::v1::copy_frame::Write;
use restripe_replication::{History, Refusal};

use crate::{
    catalog::{keys, spelled},
    copies::{Findings, Search},
};

fn time(ms: u64) -> humantime::Rfc3339Timestamp {
    humantime::format_rfc3339_seconds(UNIX_EPOCH + Duration::from_millis(ms))
}

/// Holds in memory only the keys that the logs change.
async fn count_objects(search: &Search, candidate: (&Findings, usize)) -> Result<u64> {
    let (mut changed, mut unchanged) = (BTreeMap::new(), 0);
    let mut note =
        |Write { key, value }: Write| changed.extend(keys::OBJECTS.holds(&key).then(|| (key, value.is_some())));
    search.replay(candidate, 1.., &mut note).await?;
    let mut add =
        |Write { key, .. }: Write| unchanged += u64::from(keys::OBJECTS.holds(&key) && !changed.contains_key(&key));
    search.replay(candidate, ..1, &mut add).await?;
    Ok(unchanged + changed.values().filter(|&&exists| exists).count() as u64)
}

/// Each candidate that no other holds all of, or that has changes which `live` lacks. The newest comes first.
pub async fn list(search: &Search, found: &Findings, live: Option<&History>) -> Result<String> {
    let mut lines = Vec::new();
    for (index, candidate) in found.candidates.iter().enumerate().rev().filter(|(_, own)| !own.is_superseded) {
        let when = found
            .tip(index)
            .1
            .map_or("written by an earlier release".to_owned(), |ms| format!("last written {}", time(ms)));
        let is_held = live.is_some_and(|live| live.covers(candidate.history.head()));
        let remark = if is_held { ", all in this catalog" } else { "" };
        let objects = match count_objects(search, (found, index)).await? {
            1 => "1 object".to_owned(),
            count => format!("{count} objects"),
        };
        lines.push(format!("epoch {} ({when}, {objects}{remark})", candidate.history.epoch()));
    }
    Ok(lines.join("; "))
}

/// The addresses of the nodes that may have a later state than a candidate.
pub fn silent_nodes(search: &Search, found: &Findings, candidate: usize) -> Vec<String> {
    let own = &found.candidates[candidate];
    let answering = BTreeSet::from_iter(found.survey.answering.iter().filter_map(|&node| search.peers.address(node)));
    let holders = search.last_holders().iter().filter(|address| own.is_in_doubt && !answering.contains(*address));
    let listed = own.silent.iter().filter_map(|node| found.addresses.get(node));
    Vec::from_iter(BTreeSet::from_iter(listed.chain(holders).cloned()))
}

fn damage(found: &Findings) -> String {
    found.damaged.iter().map(|(address, problem)| format!(". A copy on {address} cannot be used: {problem}")).collect()
}

/// `live` is the history of the catalog that would have been replaced, and `epoch` the one that was asked for.
pub async fn explain(
    refusal: Refusal,
    (search, found): (&Search, &Findings),
    live: Option<&History>,
    epoch: Option<u64>,
) -> Result<Error> {
    let take = format!("`restripe catalog recover --epoch EPOCH{}`", if live.is_some() { " --force" } else { "" });
    let keep = live.filter(|live| !live.lacks.is_empty()).map_or(String::new(), |live| {
        let epochs = spelled(live.lacks.keys().copied());
        format!(". To keep this catalog, and lose what it lacks for good, run `restripe catalog give-up {epochs}`")
    });
    Ok(Error::refused(match refusal {
        Refusal::NoCopy if !found.candidates.is_empty() => {
            format!(
                "no node has a whole copy of epoch {}. They have {}",
                epoch.unwrap_or(0),
                list(search, found, live).await?
            )
        }
        Refusal::NoCopy => {
            let advice = match search.last_holders() {
                [] => "Start the others".to_owned(),
                holders => format!("The copies were on {}. Start one of those", holders.join(", ")),
            };
            let (answering, damage) = (search.listings.len(), damage(found));
            format!(
                "too few nodes answer: none of these {answering} has a sound copy of the catalog{damage}. {advice}, or \
                 restore a backup{keep}"
            )
        }
        Refusal::Choice if found.candidates.iter().filter(|own| !own.is_superseded).count() < 2 => format!(
            "no node that answers has a whole copy of what this catalog lacks{}. Start any that are down{keep}",
            damage(found)
        ),
        Refusal::Choice => format!(
            "nothing was changed, since the nodes have copies that each hold what the others lack: {}. Take one with \
             {take}, and the others are kept{keep}",
            list(search, found, live).await?
        ),
        Refusal::WouldLose(_) => format!(
            "nothing was changed, since this catalog may hold what the nodes' copy lacks. They have {}. To take a copy \
             all the same, run {take}, which first saves this catalog on the nodes{keep}",
            list(search, found, live).await?
        ),
        Refusal::InDoubt(candidate) => {
            let places = match &silent_nodes(search, found, candidate)[..] {
                [] => "in a damaged file, or on nodes that have not called".to_owned(),
                silent => format!("on {}", silent.join(", ")),
            };
            format!(
                "too few nodes answer to be sure of the newest catalog: a newer copy may be {places}{}. Start those, or \
                 pass --force to go on without the latest changes",
                damage(found)
            )
        }
    }))
}
