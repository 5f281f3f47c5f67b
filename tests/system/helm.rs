//! The chart in deploy/helm, on a real API server. There is no kubelet, so no container runs.

use std::{fs, process::Command};

use serde_json::{Value, json};
use tempfile::TempDir;

use crate::support::*;

const CHART: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/deploy/helm");
const EVERYTHING: &str = "coordinators.catalog=postgres,coordinators.count=2,encryption=true,tlsSecret=tls,\
                          nodes.storageClass=local,coordinators.env.RESTRIPE_REPAIR_AFTER=30m,code=6+3,plan={12+3},nodes.count=16";

struct Kubernetes {
    _server: Process,
    _etcd: Etcd,
    folder: TempDir,
}

impl Kubernetes {
    async fn start() -> Self {
        let (etcd, folder, address) = (Etcd::start(1, &[]), tempfile::tempdir().unwrap(), free_address());
        write_certificates(folder.path());
        fs::write(folder.path().join("tokens"), "a-test-token,admin,1,system:masters").unwrap();
        let config = json!({
            "apiVersion": "v1", "kind": "Config", "current-context": "test",
            "clusters": [{"name": "test", "cluster": {"server": format!("https://{address}"), "certificate-authority": "ca.pem"}}],
            "users": [{"name": "test", "user": {"token": "a-test-token"}}],
            "contexts": [{"name": "test", "context": {"cluster": "test", "user": "test", "namespace": "storage"}}],
        });
        fs::write(folder.path().join("config"), config.to_string()).unwrap();
        let flags = format!(
            "--etcd-servers http://{} --bind-address 127.0.0.1 --advertise-address 127.0.0.1 --secure-port {} \
             --endpoint-reconciler-type none --tls-cert-file cert.pem --tls-private-key-file key.pem --token-auth-file tokens \
             --service-account-issuer test --service-account-key-file cert.pem --service-account-signing-key-file key.pem \
             --service-cluster-ip-range 10.0.0.0/24 --feature-gates PodTopologyLabelsAdmission=true",
            etcd.addresses,
            address.rsplit(':').next().unwrap()
        );
        let mut server = Process::new(Command::new("kube-apiserver"), &folder.path().join("log"));
        server.command.args(flags.split_whitespace()).current_dir(&folder);
        server.spawn();
        let own = Self { _server: server, _etcd: etcd, folder };
        eventually("it is ready", async || own.run("kubectl get --raw /readyz").finish().status.success()).await;
        own
    }

    fn run(&self, words: &str) -> Command {
        let mut words = words.split_whitespace();
        let mut command = Command::new(words.next().unwrap());
        command.args(words).current_dir(&self.folder);
        command.env("KUBECONFIG", self.folder.path().join("config")).env("HOME", self.folder.path());
        command
    }

    fn get(&self, name: &str) -> Value {
        serde_json::from_str(&self.run(&format!("kubectl get {name} --output json")).text()).unwrap()
    }

    fn create(&self, object: Value) {
        fs::write(self.folder.path().join("object"), object.to_string()).unwrap();
        self.run("kubectl create --filename object").text();
    }

    /// Does what the controller and the scheduler would do for a workload's first pod.
    fn place(&self, workload: &str, pod: &str) -> Value {
        let Value::Object(mut template) = self.get(workload)["spec"]["template"].take() else { panic!() };
        (template["metadata"]["name"], template["spec"]["nodeName"]) = (pod.into(), "machine-7".into());
        template["spec"]["volumes"].as_array_mut().unwrap().push(json!({"name": "data", "emptyDir": {}}));
        self.create(
            json!({"apiVersion": "v1", "kind": "Pod", "metadata": template["metadata"], "spec": template["spec"]}),
        );
        self.get(&format!("pod/{pod}"))
    }
}

/// A variable that a pod takes from one of its own fields.
fn field<'a>(pod: &'a Value, name: &str) -> &'a Value {
    let variable = pod["spec"]["containers"][0]["env"].as_array().unwrap().iter().find(|own| own["name"] == name);
    let path = variable.unwrap()["valueFrom"]["fieldRef"]["fieldPath"].as_str().unwrap();
    match path.split_once("['") {
        Some((_, label)) => &pod["metadata"]["labels"][label.trim_end_matches("']")],
        None => path.split('.').fold(pod, |value, step| &value[step]),
    }
}

#[tokio::test]
async fn an_api_server_accepts_the_chart_and_its_pods_learn_where_they_run() {
    let cluster = Kubernetes::start().await;
    let labels = json!({"pod-security.kubernetes.io/enforce": "restricted"});
    cluster.create(json!({"apiVersion": "v1", "kind": "Namespace", "metadata": {"name": "storage", "labels": labels}}));
    cluster.run("kubectl create serviceaccount default").text();
    let labels = json!({"topology.kubernetes.io/zone": "east"});
    cluster.create(json!({"apiVersion": "v1", "kind": "Node", "metadata": {"name": "machine-7", "labels": labels}}));

    for (release, settings, budget) in [("plain", "plan=null", 1), ("full", EVERYTHING, 2)] {
        cluster.run(&format!("helm install {release} {CHART} --set image=x,{settings}")).text();
        cluster.run(&format!("helm upgrade {release} {CHART} --set {settings},image=y")).text();
        assert_eq!(cluster.get(&format!("poddisruptionbudget/{release}-node"))["spec"]["maxUnavailable"], budget);
        for (kind, service) in [("statefulset", "node"), ("statefulset", "coordinator"), ("deployment", "gateway")] {
            let pod = cluster.place(&format!("{kind}/{release}-{service}"), &format!("{release}-{service}-0"));
            if service == "node" {
                assert_eq!([field(&pod, "RESTRIPE_HOST"), field(&pod, "RESTRIPE_ZONE")], ["machine-7", "east"]);
            }
            // A variable with a wrong name would be passed over in silence.
            let known = restripe(&format!("{service} --help")).text() + &restripe("--help").text();
            for variable in pod["spec"]["containers"][0]["env"].as_array().unwrap() {
                let name = variable["name"].as_str().unwrap();
                assert!(name == "POD" || known.contains(name), "{service} does not know {name}");
            }
        }
    }
}

#[test]
fn the_chart_refuses_what_the_codes_cannot_afford() {
    for (settings, cause) in [
        ("nodes.maxUnavailable=3", "survives the loss of 2 nodes"),
        ("code=6+3,plan={8+2+1},nodes.maxUnavailable=3", "survives the loss of 2 nodes"),
        ("nodes.count=9", "8+2 needs 10 nodes"),
        ("coordinators.count=2", "redb has one coordinator"),
        ("code=4-2", "pattern"),
        ("nodes.cuont=3", "cuont"),
        ("image=", "Set image"),
    ] {
        let refusal = Command::new("helm").args(["template", CHART, "--set", &format!("image=x,{settings}")]).finish();
        assert!(String::from_utf8_lossy(&refusal.stderr).contains(cause), "{settings}: {refusal:?}");
    }
}
