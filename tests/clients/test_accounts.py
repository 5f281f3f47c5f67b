"""What a bucket is counted to hold, its quota, the audit log and the metrics."""

import json
import signal
import urllib.parse

import pytest

from conftest import CREDENTIALS, TOKEN, eventually
from helpers import MIB, begin, begin_sending, client, complete, data, outcome, read, refused, send, send_part


@pytest.fixture(scope="module")
def coordinator(restripe):
    return restripe.start_cluster(6)


@pytest.fixture(scope="module")
def gateway(restripe, coordinator):
    announced = restripe.start("gateway --listen 127.0.0.1:0 --http 127.0.0.1:0 --plan none --audit-log audit")
    return {**announced, "url": f"http://{announced['address']}"}


@pytest.fixture(scope="module")
def s3(gateway):
    owner = dict(zip(["access_key", "secret_key"], CREDENTIALS.values(), strict=True))
    return client(gateway["url"], owner, region_name="us-east-1", proxies={})


def usage(restripe, bucket):
    row = next(own for own in restripe.run("bucket ls")["buckets"] if own["name"] == bucket)
    return [
        row[name]
        for name in ["objects", "size_bytes", "noncurrent_versions", "noncurrent_bytes", "uploads", "upload_bytes"]
    ]


def metrics(service):
    return send(f"http://{service['http']}/metrics", headers={"Authorization": f"Bearer {TOKEN}"})[1].decode()


def lines(restripe, bucket, count, name="audit"):
    """Lines are written a moment after their answers."""

    def found():
        path = restripe.folder / name
        return [
            own
            for own in map(json.loads, path.read_text().splitlines() if path.exists() else [])
            if own["bucket"] == bucket
        ]

    eventually(lambda: len(found()) >= count)
    return found()


def test_parts_count_against_the_quota_until_their_upload_ends(s3, versioned, restripe, coordinator):
    restripe.run(f"bucket quota {versioned} 3M")
    first, second = (begin(s3, versioned, ServerSideEncryption="AES256") for _ in range(2))
    send_part(s3, second, 1, data(MIB))
    part = [send_part(s3, first, 1, data(2 * MIB)) for _ in range(2)][1]
    assert usage(restripe, versioned) == [0, 0, 0, 0, 2, 3 * MIB]
    assert outcome(s3.upload_part, **second, PartNumber=2, Body=b"1") == "QuotaExceeded"
    complete(s3, first, [part])
    assert usage(restripe, versioned) == [1, 2 * MIB, 0, 0, 1, MIB]
    s3.abort_multipart_upload(**second)

    for key in ["x", "y"]:
        with refused("QuotaExceeded"):
            s3.copy_object(Bucket=versioned, Key=key, CopySource=f"{versioned}/x", MetadataDirective="REPLACE")
    s3.put_object(Bucket=versioned, Key="x", Body=data(MIB), ServerSideEncryption="AES256")
    assert outcome(s3.put_object, Bucket=versioned, Key="y", Body=b"1") == "QuotaExceeded"
    assert usage(restripe, versioned) == [1, MIB, 1, 2 * MIB, 0, 0]
    wanted = [
        f'bucket_bytes{{bucket="{versioned}",state="noncurrent"}} {2 * MIB}',
        f'bucket_quota_bytes{{bucket="{versioned}"}} {3 * MIB}',
    ]
    eventually(lambda: all(f"restripe_{line}\n" in metrics(coordinator) for line in wanted))


def test_each_request_and_each_key_of_a_batch_has_a_line_with_no_secret(s3, versioned, restripe, gateway):
    key, name = restripe.run(f"key create app --write {versioned}"), 'a"b\n\x1b[2J\u202e'
    app = client(gateway["url"], key, region_name="us-east-1", signature_version="s3v4", proxies={})
    put = app.put_object(Bucket=versioned, Key=name, Body=b"12345")
    link = app.generate_presigned_url("get_object", {"Bucket": versioned, "Key": name})
    assert send(link, headers={"Range": "bytes=0-2"})[0] == 206
    lines(restripe, versioned, 4)
    assert send(link + "0")[0] == 403
    marker = app.delete_objects(Bucket=versioned, Delete={"Objects": [{"Key": "x"}]})["Deleted"][0][
        "DeleteMarkerVersionId"
    ]

    logged = lines(restripe, versioned, 7)
    assert [
        [own[field] for field in ["key_name", "operation", "object", "version", "status", "bytes"]] for own in logged
    ] == [
        ["(owner)", "CreateBucket", None, None, 200, 0],
        ["(owner)", "PutBucketVersioning", None, None, 200, 0],
        ["app", "PutObject", name, put["VersionId"], 200, 5],
        ["app", "GetObject", name, put["VersionId"], 206, 3],
        [None, "GetObject", name, None, 403, 0],
        ["app", "DeleteObject", "x", marker, 204, 0],
        ["app", "DeleteObjects", None, None, 200, 0],
    ]
    assert logged[2]["request_id"] == put["ResponseMetadata"]["RequestId"] and logged[2]["address"] == "127.0.0.1"
    text, signature = (restripe.folder / "audit").read_text(), urllib.parse.parse_qs(link)["X-Amz-Signature"][0]
    assert text.isascii() and not any(own in text for own in [key["secret_key"], signature, "\x1b"])
    assert 'restripe_s3_requests_total{operation="GetObject",status="403"} 1\n' in metrics(gateway)

    with begin_sending(f"{gateway['url']}/{versioned}/cut", 4, key=key) as cut:
        cut.sendall(b"la")
    assert lines(restripe, versioned, 8)[7]["status"] in [400, 499]
    assert (
        outcome(app.copy_object, Bucket=versioned, Key="y", CopySource=link)
        and send(link.replace("?", "%3F"))[0] == 403
    )
    assert signature not in str(lines(restripe, versioned, 10))


def test_a_key_cannot_shed_a_quota_with_its_bucket(s3, bucket, restripe, gateway):
    restripe.run(f"bucket quota {bucket} 1K")
    team = client(
        gateway["url"], restripe.run(f"key create {bucket} --write {bucket}"), region_name="us-east-1", proxies={}
    )
    assert [outcome(own.delete_bucket, Bucket=bucket) for own in [team, s3]] == ["AccessDenied", None]


@pytest.mark.parametrize("is_signalled", [False, True])
def test_the_log_can_be_rotated_and_loses_no_line(s3, bucket, restripe, is_signalled):
    s3.put_object(Bucket=bucket, Key="x")
    (restripe.folder / "audit").rename(restripe.folder / "audit.1")
    if is_signalled:
        restripe.processes[-1].send_signal(signal.SIGHUP)
    reads = []
    eventually(lambda: reads.append(read(s3, bucket, "x")) or (restripe.folder / "audit").exists())
    eventually(lambda: sum(len(lines(restripe, bucket, 0, name)) for name in ["audit", "audit.1"]) == 2 + len(reads))
