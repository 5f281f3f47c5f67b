"""Buckets, objects and listings, through boto3 at its defaults."""

import base64
import hashlib
import subprocess

import pytest

from conftest import BINARY, eventually
from helpers import AWKWARD_KEYS, MIB, ask, begin_sending, crc32, data, read, refused, send, sign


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

    with begin_sending(url, 80 * MIB) as connection:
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


def test_what_is_not_implemented_says_so(s3, bucket, endpoints):
    s3.put_object(Bucket=bucket, Key="x", Body=b"kept")
    for query in [
        "x-amz-acl=public-read-write",
        "uploadId=7",
        "uploads=",
        "location=",
        "partNumber=1",
        "Acl=",
        "notYetKnown=",
    ]:
        url = f"{endpoints['http']}/{bucket}/x?{query}"
        assert send(url, "PUT", b"", sign(url, "PUT", {}, "UNSIGNED-PAYLOAD"))[0] == 501, query
    url = f"{endpoints['http']}/{bucket}/x"
    assert ask(url, "PUT", b"ab", {"Content-Range": "bytes 0-1/4"}).status == 501
    assert ask(f"{url}?uploads=", "POST", b"", {"If-None-Match": "*"}).status == 501
    for call, more in [
        (s3.put_object, {"ServerSideEncryption": "aws:kms"}),
        (s3.put_object, {"ACL": "public-read-write"}),
        (s3.put_object, {"WriteOffsetBytes": 4}),
        (s3.rename_object, {"RenameSource": "y"}),
        (s3.put_object_acl, {"ACL": "public-read-write"}),
        (s3.put_object_acl, {"GrantRead": "id=someone"}),
    ]:
        with refused("NotImplemented"):
            call(Bucket=bucket, Key="x", **more)
    for call in [s3.get_bucket_website, s3.delete_bucket_website, s3.delete_bucket_metadata_configuration]:
        with refused("NotImplemented"):
            call(Bucket=bucket)
    with refused("NotImplemented"):
        s3.put_bucket_versioning(Bucket=bucket, VersioningConfiguration={"Status": "Enabled", "MFADelete": "Enabled"})
    with refused("InvalidStorageClass"):
        s3.put_object(Bucket=bucket, Key="x", StorageClass="DEEP_ARCHIVE")
    with refused("MetadataTooLarge"):
        s3.put_object(Bucket=bucket, Key="x", Metadata={"a": "b" * 2048})
    assert read(s3, bucket, "x") == b"kept"
