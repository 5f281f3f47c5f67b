//! What the commands print, and the JSON fields that scripts rely on.

use std::fs;

use serde_json::{Value, json};

use crate::support::*;

#[track_caller]
fn assert_fields(value: &Value, fields: &str) {
    fields.split_whitespace().for_each(|field| assert!(value.get(field).is_some(), "no {field} in {value}"));
}

fn payload(report: &Value) -> u64 {
    report["read_bytes"].as_u64().unwrap() + report["written_bytes"].as_u64().unwrap()
}

#[test]
fn the_demo_moves_8_shards_where_reencoding_moves_10() {
    let file = tempfile::NamedTempFile::new().unwrap();
    fs::write(&file, random_bytes(8 * 100_000, 1)).unwrap();
    let demo = restripe("demo --file").arg(file.path()).json();
    assert_eq!((&demo["object_bytes"], &demo["verified"]), (&json!(800_000), &json!(true)));
    assert_eq!((payload(&demo["conversion"]), payload(&demo["reencode"])), (800_000, 1_000_000));
    assert_eq!(demo["stopped_nodes"].as_array().unwrap().len(), 2);

    let shown = restripe("demo --from 6+3 --to 12+3 --route direct --file").arg(file.path()).text();
    assert!(shown.contains("Stopped 3 nodes and read the file back"), "{shown}");
    fs::write(&file, "").unwrap();
    assert_eq!(restripe("demo --file").arg(file.path()).json()["verified"], true);
}

#[test]
fn the_demo_makes_its_own_data() {
    let demo = restripe("demo --from 2+1 --to 6+2").json();
    assert_eq!(payload(&demo["conversion"]), demo["conversion"]["bound_bytes"]);
}

#[test]
fn plans_read_well() {
    insta::assert_snapshot!("chain", restripe("plan 6+2 12+3 24+4").text());
    insta::assert_snapshot!("explained", restripe("plan 4+1 8+2 --explain --matrices").text());
    assert_eq!(restripe("plan 2+3 4+3").json()["steps"][0]["direct_shards"], 0);
    insta::assert_snapshot!("split", restripe("plan 12+2 6+4 --explain").text());
}

#[test]
fn plan_gives_every_worked_conversion() {
    for row in include_str!("../../codes/tests/codes/conversions.csv").lines().skip(1) {
        let cells: Vec<&str> = row.split(',').collect();
        let written = code(cells[0].split(' ').next().unwrap());
        let rungs = cells[1].split_whitespace().map(|r| format!(",{}+{r}", written.k())).collect::<String>();
        let plan = restripe(&format!("plan {} {} --plan {written}{rungs}", cells[0], cells[2])).json();
        let step = plan["steps"].as_array().unwrap().last().unwrap();
        assert_eq!((step["family"].as_str(), plan["alpha"].as_u64()), (Some(cells[3]), cells[4].parse().ok()), "{row}");
        let fields = ["old_stripes", "new_stripes", "read_shards", "written_shards", "bound_shards", "reencode_shards"];
        for (field, cell) in fields.iter().zip(&cells[5..]) {
            let expected = cell.parse::<restripe_codes::Shards>().ok().map(|n| *n.numer() as f64 / *n.denom() as f64);
            assert_eq!(step[field].as_f64().map(|n| n as f32), expected.map(|n| n as f32), "{field} of {row}");
        }
    }
}

#[tokio::test]
async fn json_has_the_promised_fields() {
    let cluster = Cluster::of(10).await;
    fs::write(cluster.path("file"), random_bytes(80_000, 1)).unwrap();
    cluster.run("put file films/one --code RS-4-1 --plan k=8,m=2").text();
    let report = cluster.run("convert films/one --to 8+2").json();
    assert_fields(&report, "read_bytes written_bytes relocated_bytes wire_bytes bound_bytes reencode_bytes");
    assert_eq!([&report["from"], &report["to"], &report["route"]], ["4+1", "8+2", "coordinator"]);
    assert_fields(&report["nodes"][0], "address read_bytes written_bytes");

    let stat = cluster.run("stat films/one").json();
    assert_eq!([&stat["size_bytes"], &stat["stored_bytes"], &stat["stripes"][0]["alpha"]], [80_000, 100_000, 2]);
    assert_eq!(
        [&stat["key"], &stat["stripes"][0]["code"], &stat["stripes"][0]["shards"][9]["role"]],
        ["films/one", "8+2", "parity"]
    );
    assert_fields(&stat["stripes"][0]["shards"][0], "id address size_bytes");

    let status = cluster.run("status").json();
    assert_eq!([&status["objects"], &status["degraded_stripes"], &status["lost_stripes"]], [1, 0, 0]);
    assert_eq!(status["codes"], json!([{"code": "8+2", "objects": 1, "size_bytes": 80_000, "stored_bytes": 100_000}]));
    assert_fields(&status["nodes"][0], "id address zone up stored_bytes");

    assert_eq!(cluster.run("ls films/").json()["objects"][0]["key"], "films/one");
    cluster.run("get films/one copy").text();
    assert_eq!(fs::read(cluster.path("copy")).unwrap(), fs::read(cluster.path("file")).unwrap());
    cluster.run("rm films/one").text();
    assert_eq!(cluster.run("ls").json(), json!({"objects": []}));
}

#[test]
fn one_command_runs_a_cluster_that_keeps_its_data() {
    let folder = tempfile::tempdir().unwrap();
    let mut command = restripe("cluster --nodes 6 --listen 127.0.0.1:0 --json --dir");
    command.arg(folder.path().join("data"));
    let mut cluster = Process::new(command, &folder.path().join("log"));
    let address = cluster.start()["address"].as_str().unwrap().to_owned();
    restripe(&format!("put Cargo.toml x --coordinator http://{address}")).text();
    let address = cluster.start()["address"].as_str().unwrap().to_owned();
    assert_eq!(restripe(&format!("get x - --coordinator {address}")).text(), fs::read_to_string("Cargo.toml").unwrap());
}
