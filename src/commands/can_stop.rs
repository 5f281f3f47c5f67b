//! `restripe status --can-stop`.

use anyhow::{Result, bail};
use restripe_client::internal::Session;
use restripe_proto::v1;
use restripe_transfer::call;
use serde_json::json;

use crate::show;

pub async fn run(client: &Session, hosts: Vec<String>, as_json: bool) -> Result<()> {
    let v1::StopCheck { stripes, unreadable_stripes, damaged_records, nodes_down, mut warnings } =
        call!(client, check_stop, v1::CheckStopRequest { hosts: hosts.clone() }).await?;
    let (named, can_stop) = (hosts.join(" and "), unreadable_stripes + damaged_records == 0);
    if let Some(first) = nodes_down.first() {
        warnings.push(format!("other nodes that are down: {}, such as {first}", nodes_down.len()));
    }
    if as_json {
        let fields = json!({
            "hosts": hosts, "can_stop": can_stop, "stripes": stripes, "unreadable_stripes": unreadable_stripes,
            "damaged_records": damaged_records, "nodes_down": nodes_down, "warnings": warnings,
        });
        show::unless_unread(show::print(&fields.to_string()))?;
    } else if can_stop {
        let verdict =
            format!("Every stripe stays readable without {}. Stripes checked: {stripes}.", show::text(&named));
        show::print(&(verdict + &show::safety::warnings(&warnings)))?;
    }
    if unreadable_stripes > 0 {
        let advice = match &nodes_down[..] {
            [] => "See `restripe status --full`, and run `restripe repair` or drain the host".to_owned(),
            [first, ..] => {
                format!("Other nodes that are down: {}, such as {first}. Start them first", nodes_down.len())
            }
        };
        bail!("without {named}, {unreadable_stripes} of {stripes} stripes could not be read. {advice}");
    }
    if damaged_records > 0 {
        bail!("some stripes cannot be checked, because their records are damaged. Run `restripe catalog recover`");
    }
    Ok(())
}
