//! Tokens and certificates that change while the services run.

use std::{fs, process::Command};

use rustix::process::Signal;
use tempfile::TempDir;

use crate::support::*;

struct Services {
    processes: Vec<Process>,
    coordinator: String,
    /// Each one's `--http`.
    http: Vec<String>,
    folder: TempDir,
}

impl Services {
    /// A coordinator, two nodes and a gateway, with the token `old` in a file.
    fn start(flags: &str) -> Self {
        let (folder, coordinator) = (tempfile::tempdir().unwrap(), free_address());
        write_certificates(folder.path());
        let mut services = Self { processes: Vec::new(), coordinator, http: Vec::new(), folder };
        services.write("token", "old");
        for (index, words) in ["coordinator --dir c", "node --dir n1", "node --dir n2", "gateway"].iter().enumerate() {
            let listen = if index == 0 { services.coordinator.clone() } else { free_address() };
            let mut command = services.run(&format!("{words} --listen {listen} --http 127.0.0.1:0 --json {flags}"), "");
            command.env("RESTRIPE_TOKEN_FILE", "token");
            command.envs(["RESTRIPE_S3_ACCESS_KEY", "RESTRIPE_S3_SECRET_KEY"].map(|name| (name, "a-test-secret")));
            let mut process = Process::new(command, &services.folder.path().join(format!("{index}.log")));
            services.http.push(process.start()["http"].as_str().unwrap().to_owned());
            services.processes.push(process);
        }
        services
    }

    fn write(&self, name: &str, text: &str) {
        fs::write(self.folder.path().join(name), text).unwrap();
    }

    fn read(&self, name: &str) -> String {
        fs::read_to_string(self.folder.path().join(name)).unwrap()
    }

    fn run(&self, words: &str, token: &str) -> Command {
        let mut command = restripe(words);
        command
            .envs([("RESTRIPE_COORDINATOR", &self.coordinator[..]), ("RESTRIPE_TOKEN", token)])
            .current_dir(&self.folder);
        command
    }

    fn all_answer(&self, token: &str, status: u16) -> bool {
        self.http.iter().all(|own| http_get(own, "/metrics", &format!("Authorization: Bearer {token}\r\n")).0 == status)
    }

    fn all_have_logged(&self, text: &str, times: usize) -> bool {
        self.processes.iter().all(|process| process.log().matches(text).count() >= times)
    }

    async fn wait_until_healthy(&self, flags: &str) {
        let is_healthy = |http| self.run(&format!("health --http {http} {flags}"), "").finish().status.success();
        eventually("all are healthy", async || self.http.iter().all(is_healthy)).await;
    }
}

#[tokio::test]
async fn the_token_changes_with_no_failed_call_and_a_bad_file_changes_nothing() {
    let services = Services::start("");
    services.wait_until_healthy("").await;
    let put = |token: &str| services.run("put cert.pem x --code 1+1", token).text();
    services.write("token", "\u{feff}old\r\n\r\nnew\r\n");
    eventually("both are accepted", async || (put("old"), services.all_answer("new", 200)).1).await;
    assert!(services.all_answer("old", 200) && services.all_answer("other", 401));
    services.write("token", "# since today\nnew\n#old\n#\n");
    eventually("the old one is refused", async || (put("new"), services.all_answer("old", 401)).1).await;
    assert!(services.all_answer("#old", 401) && services.all_answer("#", 401));
    services.wait_until_healthy("").await;

    for (count, text) in [(1, Some("")), (2, Some("two words")), (3, None)] {
        text.map_or_else(
            || fs::remove_file(services.folder.path().join("token")).unwrap(),
            |text| services.write("token", text),
        );
        eventually("each has warned", async || services.all_have_logged("stay as they were", count)).await;
        assert!(services.all_answer("new", 200) && services.all_answer("", 401));
        let metrics = http_get(&services.http[3], "/metrics", "Authorization: Bearer new\r\n").1;
        assert!(metrics.contains("restripe_stale_credentials 1\n"));
    }
    services.write("token", "third");
    services.processes.iter().for_each(|process| process.signal(Signal::HUP));
    eventually("the third is in use", async || services.all_answer("third", 200) && services.all_answer("new", 401))
        .await;
    put("third");
}

#[tokio::test]
async fn certificates_and_their_authority_change_with_no_restart() {
    let mut services = Services::start("--tls-ca ca.pem --tls-cert cert.pem --tls-key key.pem --http-tls");
    services.wait_until_healthy("--http-tls --tls-ca ca.pem").await;
    services.run(&format!("health --http {}", services.http[0]), "").fails(1, "");
    write_certificates(&services.folder.path().join("new"));
    services.write("old-ca.pem", &services.read("ca.pem"));

    services.write("cert.pem", &services.read("new/cert.pem"));
    eventually("each has warned", async || services.all_have_logged("does not belong to the certificate", 1)).await;
    services.wait_until_healthy("--http-tls --tls-ca old-ca.pem").await;
    services.write("token", "old\nmore");
    eventually("tokens still change", async || {
        services.run("ls --tls-ca old-ca.pem", "more").finish().status.success()
    })
    .await;
    ["key.pem", "ca.pem"].iter().for_each(|name| services.write(name, &services.read(&format!("new/{name}"))));
    services.wait_until_healthy("--http-tls --tls-ca new/ca.pem").await;
    services.run("ls --tls-ca old-ca.pem", "old").fails(1, "certificate");

    // The coordinator has to connect to this node anew, and so to trust the new authority.
    services.processes[1].start();
    let put = async || services.run("put cert.pem x --code 1+1 --tls-ca ca.pem", "old").finish().status.success();
    eventually("a put works", put).await;
}

#[tokio::test]
async fn sighup_ends_no_service_that_has_no_files_to_read() {
    let cluster = Cluster::of(2).await;
    cluster.coordinators.iter().chain([&cluster.nodes[0].process]).for_each(|process| process.signal(Signal::HUP));
    let bytes = cluster.put("x", 100, "1+1", 100).await;
    cluster.audit("x", &bytes).await;
}
