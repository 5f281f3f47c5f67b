"""A copy, a completion or a change of class keeps its client waiting, however long it takes."""

import contextlib
import http.client
import signal
import threading
import urllib.parse
from xml.etree import ElementTree

import pytest

from conftest import CREDENTIALS, eventually
from helpers import MIB, begin, client, data, read, refused, send_part, sign


@pytest.fixture(scope="module")
def nodes(restripe):
    """Each is a process of its own, so that the work can be held up while the coordinator answers."""
    restripe.env["RESTRIPE_COORDINATOR"] = restripe.start("coordinator --dir catalog --listen 127.0.0.1:0")["address"]
    for index in range(5):
        restripe.start(f"node --dir data/node-{index} --listen 127.0.0.1:0")
    eventually(lambda: len(restripe.run("status")["nodes"]) == 5)
    return restripe.processes[1:]


@pytest.fixture(scope="module")
def s3(restripe, nodes):
    gateway = restripe.start("gateway --listen 127.0.0.1:0 --code 2+1 --plan 3+2")
    return client(f"http://{gateway['address']}", KEY)


KEY = dict(zip(["access_key", "secret_key"], CREDENTIALS.values(), strict=True))


def tell(nodes, what):
    for node in nodes:
        node.send_signal(what)


@contextlib.contextmanager
def paused(nodes):
    tell(nodes, signal.SIGSTOP)
    try:
        yield
    finally:
        tell(nodes, signal.SIGCONT)


@pytest.mark.parametrize("work", ["copy", "part", "completion", "class"])
@pytest.mark.parametrize("is_versioned", [False, True])
def test_the_answer_begins_before_the_work_ends(s3, bucket, versioned, nodes, work, is_versioned):
    bucket = versioned if is_versioned else bucket
    first = s3.put_object(Bucket=bucket, Key="x", Body=data(MIB)).get("VersionId")
    upload, source = begin(s3, bucket, "y"), {"x-amz-copy-source": f"{bucket}/x"}
    part = "<Part><PartNumber>1</PartNumber><ETag>{ETag}</ETag></Part>".format(**send_part(s3, upload, 1, data(MIB)))
    method, path, headers, body = {
        "copy": ("PUT", "y", source, ""),
        "part": ("PUT", f"y?partNumber=2&uploadId={upload['UploadId']}", source, ""),
        "completion": (
            "POST",
            f"y?uploadId={upload['UploadId']}",
            {},
            f"<CompleteMultipartUpload>{part}</CompleteMultipartUpload>",
        ),
        "class": ("PUT", "x", {**source, "x-amz-storage-class": "STANDARD_IA"}, ""),
    }[work]
    url = f"{s3.meta.endpoint_url}/{bucket}/{path}"
    connection = http.client.HTTPConnection(urllib.parse.urlsplit(url).netloc, timeout=60)
    with paused(nodes):
        connection.request(method, f"/{bucket}/{path}", body, sign(url, method, headers, key=KEY))
        answer = connection.getresponse()
        start = answer.read1() + answer.read1()
    assert answer.status == 200 and start.rstrip(b" ").endswith(b"?>") and start.endswith(b" ")
    assert ElementTree.fromstring(start + answer.read()).findtext("{*}ETag")
    assert work == "part" or read(s3, bucket, path[0]) == data(MIB)
    assert answer.getheader("x-amz-copy-source-version-id") == (None if work == "completion" else first)
    made = None if work == "part" else s3.head_object(Bucket=bucket, Key=path[0]).get("VersionId")
    assert answer.getheader("x-amz-version-id") == made and (made != first or not is_versioned)


def test_a_failure_after_the_early_answer_reaches_the_client(s3, bucket, nodes, restripe):
    before = restripe.shard_files()
    s3.put_object(Bucket=bucket, Key="x", Body=data(MIB))
    with paused(nodes), pytest.raises(s3.exceptions.ClientError, match="InternalError|ServiceUnavailable"):
        for path in restripe.folder.glob("data/node-*/shards/*"):
            if path.name not in before:
                path.unlink()
        threading.Timer(1, tell, [nodes, signal.SIGCONT]).start()
        s3.copy_object(Bucket=bucket, Key="y", CopySource=f"{bucket}/x")
    with refused("NoSuchKey"):
        read(s3, bucket, "y")
