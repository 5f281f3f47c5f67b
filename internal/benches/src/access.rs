//! What a policy, a key for a folder, CORS rules, a quota and the audit log together cost a small request.

use std::process::Command;

use anyhow::{Context, Result};
use serde_json::json;

use crate::{
    cluster::{Cluster, SECRET, Service, curl, finish, s3},
    limits::write_file,
    report::{Target, medians, row, seconds},
};

const ROUNDS: usize = 41;
const GETS: usize = 500;
const PUTS: usize = 50;
const CORS: &str = "<CORSConfiguration><CORSRule><AllowedOrigin>https://*.app.test</AllowedOrigin>\
    <AllowedMethod>GET</AllowedMethod></CORSRule></CORSConfiguration>";

/// Each of its 20 statements is about this caller and this action, and so has to be looked into.
fn policy() -> String {
    let statement = |team: usize| {
        json!({
            "Effect": "Deny", "Principal": "*", "Action": "s3:*",
            "Resource": format!("arn:aws:s3:::bench/team-{team}/*"),
            "Condition": {"NotIpAddress": {"aws:SourceIp": "127.0.0.0/8"}},
        })
    };
    json!({"Version": "2012-10-17", "Statement": Vec::from_iter((0..20).map(statement))}).to_string()
}

/// Each has a cluster of its own. curl sends the requests one after another, on one connection.
struct Side {
    gateway: Service,
    user: String,
    cluster: Cluster,
}

impl Side {
    fn start(is_guarded: bool) -> Result<Self> {
        let cluster = Cluster::start(6)?;
        write_file(&cluster.path("file"), 4096)?;
        let gateway = cluster.gateway(if is_guarded { "--plan none --audit-log audit" } else { "--plan none" })?;
        let mut user = format!("{SECRET}:{SECRET}");
        if is_guarded {
            for (name, body) in [("?policy=", &*policy()), ("?cors=", CORS)] {
                finish(s3(&gateway, name).args(["--request", "PUT", "--data", body]))?;
            }
            let key = cluster
                .run("bucket quota bench 1T")
                .and_then(|_| cluster.run("key create app --write bench/team-7/"))?;
            let [id, secret] = ["access_key", "secret_key"].map(|name| key[name].as_str().context("no key"));
            user = format!("{}:{}", id?, secret?);
        }
        Ok(Self { gateway, user, cluster })
    }

    fn curl(&self, key: &str) -> Command {
        let mut curl = curl(Command::new("curl"), &self.gateway.address, &format!("team-7/{key}"));
        curl.args(["--user", &self.user, "--header", "origin: https://www.app.test"]);
        curl
    }

    fn put(&self, key: &str) -> Result<f64> {
        seconds(|| finish(self.curl(key).arg("--upload-file").arg(self.cluster.path("file"))))
    }
}

pub fn run() -> Result<()> {
    let sides = [Side::start(true)?, Side::start(false)?];
    sides.iter().try_for_each(|side| side.put("x").map(drop))?;
    let compare = |work: &str, count: usize, target: Target, measure: &dyn Fn(&Side, usize) -> Result<f64>| {
        let mut round = 0;
        let [guarded, plain, ratio] = medians(ROUNDS, || {
            // Each goes first in every other round.
            round += 1;
            let mut pair = [measure(&sides[round % 2], round)?, measure(&sides[1 - round % 2], round)?];
            pair.rotate_left(round % 2);
            Ok([pair[0], pair[1], pair[0] / pair[1]])
        })?;
        let [ours, beside] = [guarded, plain].map(|time| format!("{:.0} µs", 1e6 * time / count as f64));
        row(work, &ours, &format!("with none: {beside}"), ratio, target);
        anyhow::Ok(())
    };
    compare("S3 get 4 KiB, guarded", GETS, Target::AtMost(1.05), &|side, _| {
        seconds(|| finish(&mut side.curl(&format!("x?n=[1-{GETS}]"))))
    })?;
    compare("S3 put 4 KiB, guarded", PUTS, Target::None, &|side, round| side.put(&format!("{round}-[1-{PUTS}]")))
}
