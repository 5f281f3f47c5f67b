"""Real services for real S3 clients and Chromium. A missing tool is a failure."""

import json
import os
import shutil
import subprocess
import time
import uuid
from pathlib import Path

import boto3
import pytest
from playwright.sync_api import sync_playwright

BINARY = os.environ.get("RESTRIPE_BINARY", str(Path(__file__).parents[2] / "target/debug/restripe"))
CREDENTIALS = {"RESTRIPE_S3_ACCESS_KEY": "tester", "RESTRIPE_S3_SECRET_KEY": "a-test-secret"}
TOKEN = "a-test-token"


def eventually(holds):
    """The deadline only keeps a broken build from hanging."""
    deadline = time.monotonic() + 90
    while not holds():
        assert time.monotonic() < deadline, "gave up waiting"
        time.sleep(0.1)


class Restripe:
    def __init__(self, folder):
        self.folder = folder
        self.env = {"RESTRIPE_TOKEN": TOKEN, "TMPDIR": str(folder), **CREDENTIALS}
        (folder / "keys").write_text("5a" * 32)
        self.env["RESTRIPE_ENCRYPTION_KEY_FILE"] = str(folder / "keys")
        self.processes = []

    def start(self, words):
        """Returns what the service announces."""
        command = [BINARY, *words.split(), "--json"]
        self.processes.append(subprocess.Popen(command, env=self.env, cwd=self.folder, stdout=subprocess.PIPE))
        return json.loads(self.processes[-1].stdout.readline())

    def start_cluster(self, nodes):
        announced = self.start(f"cluster --dir data --nodes {nodes} --listen 127.0.0.1:0 --http 127.0.0.1:0")
        self.env["RESTRIPE_COORDINATOR"] = announced["address"]
        return announced

    def run(self, words, *more):
        command = [BINARY, *words.split(), *more, "--json"]
        return json.loads(subprocess.check_output(command, env=self.env, cwd=self.folder))

    def shard_files(self):
        return {path.name for path in self.folder.glob("data/node-*/shards/*")}

    def stop(self):
        for process in reversed(self.processes):
            process.terminate()
        assert all(process.wait(30) == 0 for process in self.processes)


@pytest.fixture(scope="module")
def restripe(tmp_path_factory):
    services = Restripe(tmp_path_factory.mktemp("restripe"))
    yield services
    services.stop()


@pytest.fixture(scope="module")
def endpoints(restripe):
    """Two gateways on one cluster. Clients send aws-chunked bodies only over TLS, and only that one has a domain."""
    restripe.start_cluster(28)
    subprocess.run(
        "openssl req -x509 -newkey rsa:2048 -nodes -keyout key.pem -out cert.pem -subj /CN=test "
        "-addext subjectAltName=IP:127.0.0.1".split(),
        cwd=restripe.folder,
        check=True,
        capture_output=True,
    )
    gateway = "gateway --listen 127.0.0.1:0 --code 6+3 --plan 12+3,24+4"
    plain = restripe.start(gateway)
    secure = restripe.start(f"{gateway} --tls-cert cert.pem --tls-key key.pem --domain s3.test")
    with pytest.MonkeyPatch.context() as patch:
        for name in [name for name in os.environ if name.startswith("AWS_") or name.lower().endswith("_proxy")]:
            patch.delenv(name)
        patch.setenv("AWS_ACCESS_KEY_ID", CREDENTIALS["RESTRIPE_S3_ACCESS_KEY"])
        patch.setenv("AWS_SECRET_ACCESS_KEY", CREDENTIALS["RESTRIPE_S3_SECRET_KEY"])
        patch.setenv("AWS_DEFAULT_REGION", "us-east-1")
        patch.setenv("AWS_EC2_METADATA_DISABLED", "true")
        patch.setenv("AWS_ENDPOINT_URL", f"http://{plain['address']}")
        yield {"http": f"http://{plain['address']}", "https": f"https://{secure['address']}"}


@pytest.fixture(scope="module")
def s3(endpoints):
    return boto3.Session().client("s3", endpoint_url=endpoints["http"])


@pytest.fixture(params=["http", "https"])
def any_s3(request, endpoints, restripe):
    authority = str(restripe.folder / "cert.pem")
    return boto3.Session().client("s3", endpoint_url=endpoints[request.param], verify=authority)


@pytest.fixture
def bucket(s3):
    name = f"b-{uuid.uuid4().hex[:12]}"
    s3.create_bucket(Bucket=name)
    return name


@pytest.fixture
def versioned(s3):
    name = f"v-{uuid.uuid4().hex[:12]}"
    s3.create_bucket(Bucket=name)
    s3.put_bucket_versioning(Bucket=name, VersioningConfiguration={"Status": "Enabled"})
    return name


@pytest.fixture(scope="module")
def browser():
    path = shutil.which("chromium")
    assert path, "chromium is not installed"
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=path, args=["--disable-background-networking"])
