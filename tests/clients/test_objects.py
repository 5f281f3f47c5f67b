"""Buckets, objects and listings, through boto3 at its defaults."""

import base64
import hashlib
import http.client
import socket
import subprocess
import urllib.parse
import zlib
from concurrent.futures import ThreadPoolExecutor
from datetime import timedelta

import boto3
import pytest
from botocore.auth import S3SigV4Auth
from botocore.awsrequest import AWSRequest
from botocore.config import Config

from conftest import BINARY, eventually
from helpers import AWKWARD_KEYS, MIB, data, read, refused


def crc32(body):
    return base64.b64encode(zlib.crc32(body).to_bytes(4, "big")).decode()


def send(url, method="GET", body=None, headers=None):
    parts = urllib.parse.urlsplit(url)
    connection = http.client.HTTPConnection(parts.netloc, timeout=60)
    connection.request(method, f"{parts.path}?{parts.query}", body, headers or {})
    response = connection.getresponse()
    return response.status, response.read()


def sign(url, method, headers, payload_hash):
    class Signer(S3SigV4Auth):
        def payload(self, request):
            return payload_hash

    request = AWSRequest(method, url, headers=headers)
    Signer(boto3.Session().get_credentials(), "s3", "us-east-1").add_auth(request)
    return dict(request.headers)


def test_a_gateway_needs_credentials():
    result = subprocess.run([BINARY, "gateway", "--listen", "127.0.0.1:0"], env={}, capture_output=True, timeout=30)
    assert result.returncode == 2 and b"RESTRIPE_S3_ACCESS_KEY" in result.stderr


def test_buckets(s3, bucket):
    assert bucket in [own["Name"] for own in s3.list_buckets()["Buckets"]]
    assert s3.get_bucket_location(Bucket=bucket)["LocationConstraint"] is None
    s3.put_object(Bucket=bucket, Key="x", Body=b"")
    with refused("BucketNotEmpty"):
        s3.delete_bucket(Bucket=bucket)
    with refused("NoSuchKey"):
        read(s3, bucket, "y")
    with refused("KeyTooLongError"):
        s3.put_object(Bucket=bucket, Key="k" * 1024, Body=b"")
    for _ in range(2):
        s3.delete_object(Bucket=bucket, Key="x")
    s3.create_multipart_upload(Bucket=bucket, Key="unfinished")
    s3.delete_bucket(Bucket=bucket)
    with refused("404"):
        s3.head_bucket(Bucket=bucket)
    for call in [s3.get_object, s3.put_object, s3.delete_object, s3.create_multipart_upload]:
        with refused("NoSuchBucket"):
            call(Bucket=bucket, Key="x")
    with refused("InvalidBucketName"):
        s3.create_bucket(Bucket="No_Such")


def test_the_command_line_sees_the_same_objects(s3, restripe):
    (restripe.folder / "file").write_bytes(data(1000))
    restripe.run("put file implied/one")
    assert "implied" in [own["Name"] for own in s3.list_buckets()["Buckets"]]
    assert read(s3, "implied", "one") == data(1000)
    s3.put_object(Bucket="implied", Key="two", Body=data(2000), StorageClass="STANDARD_IA")
    restripe.run("get implied/two file")
    assert (restripe.folder / "file").read_bytes() == data(2000)
    assert restripe.run("stat implied/two")["code"] == "12+3"


@pytest.mark.parametrize("length", [0, 1, 3 * MIB + 1])
def test_a_round_trip_keeps_bytes_and_headers(any_s3, bucket, length):
    body, kept = data(length), {"ContentType": "text/csv", "CacheControl": "no-cache", "Metadata": {"who": "me"}}
    etag = any_s3.put_object(Bucket=bucket, Key="x", Body=body, **kept)["ETag"]
    any_s3.copy_object(Bucket=bucket, Key="copy", CopySource=f"{bucket}/x")
    assert etag == f'"{hashlib.md5(body).hexdigest()}"'
    for key in ["x", "copy"]:
        got = any_s3.get_object(Bucket=bucket, Key=key)
        assert got["Body"].read() == body and got["ChecksumCRC32"] == crc32(body) and "ContentEncoding" not in got
        for answer in [got, any_s3.head_object(Bucket=bucket, Key=key)]:
            assert {name: answer[name] for name in kept} == kept
            assert (answer["ETag"], answer["ContentLength"]) == (etag, length)
    assert any_s3.get_object(Bucket=bucket, Key="x", ResponseContentType="a/b")["ContentType"] == "a/b"


@pytest.mark.parametrize("algorithm", ["SHA1", "SHA256"])
def test_other_checksums(any_s3, bucket, algorithm):
    answer = any_s3.put_object(Bucket=bucket, Key="x", Body=b"abc", ChecksumAlgorithm=algorithm)
    assert base64.b64decode(answer[f"Checksum{algorithm}"]) == hashlib.new(algorithm, b"abc").digest()


def test_ranges_carry_no_whole_object_checksum(s3, bucket):
    body = data(100_000)
    s3.put_object(Bucket=bucket, Key="x", Body=body)
    for text, expected in [("5-9", body[5:10]), ("99990-", body[-10:]), ("-7", body[-7:]), ("0-999999", body)]:
        got = s3.get_object(Bucket=bucket, Key="x", Range=f"bytes={text}")
        assert got["Body"].read() == expected and "ChecksumCRC32" not in got
        assert got["ResponseMetadata"]["HTTPStatusCode"] == 206 and got["ContentRange"].endswith("/100000")
    with refused("InvalidRange"):
        read(s3, bucket, "x", Range="bytes=100000-")


def test_conditions(s3, bucket, endpoints):
    etag = s3.put_object(Bucket=bucket, Key="x", Body=b"1", IfNoneMatch="*")["ETag"]
    now = s3.head_object(Bucket=bucket, Key="x")["LastModified"]
    earlier = now - timedelta(seconds=1)
    assert read(s3, bucket, "x", IfMatch=etag, IfUnmodifiedSince=earlier, IfModifiedSince=earlier) == b"1"
    for code, condition in [
        ("304", {"IfNoneMatch": etag}),
        ("304", {"IfModifiedSince": now}),
        ("PreconditionFailed", {"IfMatch": '"0"'}),
        ("PreconditionFailed", {"IfUnmodifiedSince": earlier}),
    ]:
        with refused(code):
            read(s3, bucket, "x", **condition)
    for call, condition in [
        (s3.put_object, {"IfNoneMatch": "*"}),
        (s3.put_object, {"IfMatch": '"0"'}),
        (s3.delete_object, {"IfMatch": '"0"'}),
        (s3.copy_object, {"CopySource": f"{bucket}/x", "CopySourceIfNoneMatch": etag}),
    ]:
        with refused("PreconditionFailed"):
            call(Bucket=bucket, Key="x", **condition)

    url, long_ago = f"{endpoints['http']}/{bucket}/x", {"If-Unmodified-Since": "Sat, 01 Jan 2000 00:00:00 GMT"}
    assert send(url, "PUT", b"", sign(url, "PUT", long_ago, "UNSIGNED-PAYLOAD"))[0] == 412
    with refused("NoSuchKey"):
        s3.delete_object(Bucket=bucket, Key="absent", IfMatch=etag)

    def claim(index):
        try:
            return bool(s3.put_object(Bucket=bucket, Key="x", Body=data(9, index), IfMatch=etag))
        except s3.exceptions.ClientError:
            return False

    with ThreadPoolExecutor(8) as pool:
        won = list(pool.map(claim, range(8)))
    assert sum(won) == 1 and read(s3, bucket, "x") == data(9, won.index(True))


def test_a_wrong_checksum_or_a_cut_off_body_stores_nothing(s3, bucket, endpoints, restripe):
    s3.put_object(Bucket=bucket, Key="x", Body=b"old")
    files, body, url = restripe.shard_files(), data(600_000), f"{endpoints['http']}/{bucket}/x"

    def chunked(content, trailer):
        headers = {
            "Content-Encoding": "aws-chunked",
            "x-amz-trailer": "x-amz-checksum-crc32",
            "x-amz-decoded-content-length": str(len(body)),
        }
        framed = f"{len(content):x}\r\n".encode() + content + f"\r\n0\r\n{trailer}\r\n".encode()
        return send(url, "PUT", framed, sign(url, "PUT", headers, "STREAMING-UNSIGNED-PAYLOAD-TRAILER"))

    def plain(headers, payload_hash="UNSIGNED-PAYLOAD"):
        return send(url, "PUT", body, sign(url, "PUT", headers, payload_hash))

    for (status, answer), code in [
        (chunked(body, f"x-amz-checksum-crc32:{crc32(b'')}\r\n"), b"BadDigest"),
        (chunked(body, ""), b"BadDigest"),
        (chunked(body[:-1], f"x-amz-checksum-crc32:{crc32(body[:-1])}\r\n"), b"IncompleteBody"),
        (plain({"x-amz-checksum-crc32": crc32(b"")}), b"BadDigest"),
        (plain({"Content-MD5": base64.b64encode(bytes(16)).decode()}), b"BadDigest"),
        (plain({}, "0" * 64), b"XAmzContentSHA256Mismatch"),
    ]:
        assert status == 400 and code in answer

    address, headers = urllib.parse.urlsplit(url), sign(url, "PUT", {}, "UNSIGNED-PAYLOAD")
    head = "".join(f"{name}: {value}\r\n" for name, value in {**headers, "Host": address.netloc}.items())
    with socket.create_connection((address.hostname, address.port)) as connection:
        connection.sendall(f"PUT {address.path} HTTP/1.1\r\nContent-Length: {80 * MIB}\r\n{head}\r\n".encode())
        connection.sendall(bytes(40 * MIB))
        eventually(lambda: restripe.shard_files() - files)
    eventually(lambda: restripe.shard_files() == files)
    assert read(s3, bucket, "x") == b"old"
    assert chunked(body, f"x-amz-checksum-crc32:{crc32(body)}\r\n")[0] == 200 and read(s3, bucket, "x") == body


def test_batch_delete_checks_its_crc32(s3, bucket, endpoints):
    for key in AWKWARD_KEYS:
        s3.put_object(Bucket=bucket, Key=key, Body=b"")
    url, body = f"{endpoints['http']}/{bucket}?delete", b"<Delete><Object><Key>a b</Key></Object></Delete>"
    headers = sign(url, "POST", {"x-amz-checksum-crc32": crc32(b"")}, "UNSIGNED-PAYLOAD")
    assert b"BadDigest" in send(url, "POST", body, headers)[1]
    assert s3.list_objects_v2(Bucket=bucket)["KeyCount"] == len(AWKWARD_KEYS)
    named = [{"Key": key} for key in [*AWKWARD_KEYS, "absent"]]
    assert s3.delete_objects(Bucket=bucket, Delete={"Objects": named})["Deleted"] == named
    assert s3.list_objects_v2(Bucket=bucket)["KeyCount"] == 0


@pytest.mark.parametrize("version", ["list_objects", "list_objects_v2"])
def test_listings_give_each_entry_once_at_every_page_size(s3, bucket, version):
    keys = sorted([*AWKWARD_KEYS, "dir/", "dir/a", "dir/b/c", "dir/b/d", "dir0", "dir.", "z/\U0010ffff/", "z/é"])
    for key in keys:
        s3.put_object(Bucket=bucket, Key=key, Body=b"")
    for prefix, delimiter in [("", ""), ("", "/"), ("dir/", "/"), ("a", "b"), ("", "r/"), ("a+", "/")]:
        rests = [key[len(prefix) :] for key in keys if key.startswith(prefix)]
        expected = sorted({prefix + ("".join(rest.partition(delimiter)[:2]) if delimiter else rest) for rest in rests})
        for size in range(1, len(expected) + 2):
            pages = s3.get_paginator(version).paginate(
                Bucket=bucket, Prefix=prefix, Delimiter=delimiter, PaginationConfig={"PageSize": size}
            )
            listed = []
            for page in pages:
                names = [own["Key"] for own in page.get("Contents", [])]
                names += [own["Prefix"] for own in page.get("CommonPrefixes", [])]
                assert 0 < len(names) <= size
                listed += sorted(names)
            assert listed == expected, (prefix, delimiter, size)


@pytest.mark.parametrize("version", ["s3", "s3v4"])
def test_presigned_urls_allow_only_what_they_sign(s3, bucket, endpoints, version):
    signer = boto3.Session().client("s3", endpoint_url=endpoints["http"], config=Config(signature_version=version))
    s3.put_object(Bucket=bucket, Key="secret", Body=b"secret")
    put, get = (
        signer.generate_presigned_url(name, {"Bucket": bucket, "Key": "a b"}) for name in ["put_object", "get_object"]
    )
    assert send(put, "PUT", b"mine")[0] == 200
    assert send(put, "PUT", b"", {"x-amz-copy-source": f"{bucket}/secret"})[0] == 403
    assert send(get) == (200, b"mine")
    assert send(get.replace("a%20b", "secret"))[0] == send(get.split("?")[0])[0] == 403
    brief = signer.generate_presigned_url("get_object", {"Bucket": bucket, "Key": "a b"}, ExpiresIn=1)
    eventually(lambda: send(brief)[0] == 403)


def test_a_wrong_secret_is_refused(endpoints):
    stranger = boto3.Session("tester", "wrong").client("s3", endpoint_url=endpoints["http"])
    with refused("SignatureDoesNotMatch"):
        stranger.list_buckets()


def test_what_is_not_implemented_says_so(s3, bucket, endpoints):
    s3.put_object(Bucket=bucket, Key="x", Body=b"kept")
    for query in ["x-amz-copy-source=y", "x-amz-meta-a=b", "uploadId=7", "uploads=", "location="]:
        url = f"{endpoints['http']}/{bucket}/x?{query}"
        assert send(url, "PUT", b"", sign(url, "PUT", {}, "UNSIGNED-PAYLOAD"))[0] == 501, query
    for call, more in [
        (s3.put_object, {"ServerSideEncryption": "AES256"}),
        (s3.put_object, {"ACL": "public-read"}),
        (s3.put_object, {"Tagging": "a=b"}),
        (s3.put_object, {"ObjectLockLegalHoldStatus": "ON"}),
        (s3.put_object, {"WriteOffsetBytes": 4}),
        (s3.rename_object, {"RenameSource": "y"}),
        (s3.get_object, {"PartNumber": 1}),
        (s3.delete_object, {"VersionId": "7"}),
        (s3.get_object_acl, {}),
        (s3.delete_object_tagging, {}),
    ]:
        with refused("NotImplemented"):
            call(Bucket=bucket, Key="x", **more)
    for call in [s3.get_bucket_versioning, s3.delete_bucket_policy, s3.delete_bucket_metadata_configuration]:
        with refused("NotImplemented"):
            call(Bucket=bucket)
    with refused("InvalidStorageClass"):
        s3.put_object(Bucket=bucket, Key="x", StorageClass="DEEP_ARCHIVE")
    with refused("MetadataTooLarge"):
        s3.put_object(Bucket=bucket, Key="x", Metadata={"a": "b" * 2048})
    assert read(s3, bucket, "x") == b"kept"
