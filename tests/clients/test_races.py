"""Conditions, and requests that overlap."""

import threading
from concurrent.futures import ThreadPoolExecutor
from datetime import timedelta

import pytest

from conftest import eventually
from helpers import (
    MIB,
    ask,
    begin,
    begin_sending,
    client,
    complete,
    data,
    outcome,
    read,
    refused,
    send,
    send_part,
    sign,
)


def race(calls):
    """The outcome of each, all started at the same moment."""
    barrier = threading.Barrier(len(calls))
    with ThreadPoolExecutor(len(calls)) as pool:
        return list(pool.map(lambda call: (barrier.wait(), outcome(call))[1], calls))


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


def test_conditions_as_rfc_9110_has_them(s3, bucket, endpoints):
    etag, url = s3.put_object(Bucket=bucket, Key="x", Body=b"1")["ETag"], f"{endpoints['http']}/{bucket}/x"
    for method, headers, status in [
        ("GET", {"If-Match": f'"a", {etag}'}, 200),
        ("GET", {"If-Match": f"W/{etag}"}, 412),
        ("GET", {"If-None-Match": f'"a", W/{etag}'}, 304),
        ("GET", {"If-Modified-Since": "Sat, 1 Jan 2095 00:00:00 GMT"}, 304),
        ("GET", {"If-Unmodified-Since": "Saturday, 01-Jan-00 00:00:00 GMT"}, 412),
        ("GET", {"If-Unmodified-Since": "some day"}, 200),
        ("GET", {"If-Range": etag, "Range": "bytes=0-0"}, 206),
        ("GET", {"If-Range": '"a"', "Range": "bytes=0-0"}, 200),
        ("PUT", {"If-Modified-Since": "Sat, 01 Jan 2095 00:00:00 GMT"}, 200),
        ("DELETE", {"x-amz-if-match-size": "2"}, 412),
    ]:
        assert ask(url, method, b"1" if method == "PUT" else None, headers).status == status, headers
    assert ask(f"{url}?tagging=", "DELETE", None, {"If-Match": '"a"'}).status == 412
    # The sender of a body that nobody will read still gets its answer.
    assert ask(url, "PUT", bytes(30 * MIB), {"If-None-Match": "*"}).status == 412
    for tag, codes in [('"a"', ["PreconditionFailed"]), (etag, [])]:
        answer = s3.delete_objects(Bucket=bucket, Delete={"Objects": [{"Key": "x", "ETag": tag}]})
        assert [error["Code"] for error in answer.get("Errors", [])] == codes
        assert s3.list_objects_v2(Bucket=bucket)["KeyCount"] == len(codes)


def writes(s3, bucket, number, **condition):
    """One of each kind, with the bytes that it leaves."""
    names = {"Bucket": bucket, "Key": "x", **condition}
    small, large, part = data(9, number), data(300_000, number), data(11, number)
    upload = begin(s3, bucket)
    parts = [send_part(s3, upload, 1, part)]
    return [
        (lambda: s3.put_object(**names, Body=small), small),
        (lambda: s3.put_object(**names, Body=large), large),
        (lambda: s3.copy_object(**names, CopySource=f"{bucket}/source"), b"copied"),
        (lambda: complete(s3, upload, parts, **condition), part),
    ]


def test_of_writes_with_the_same_condition_exactly_one_succeeds(bucket, endpoints):
    s3 = client(endpoints["http"])
    s3.put_object(Bucket=bucket, Key="source", Body=b"copied")
    for number in range(8):
        s3.delete_object(Bucket=bucket, Key="x")
        calls, bodies = zip(*writes(s3, bucket, number, IfNoneMatch="*"), strict=True)
        codes = race(calls)
        assert sorted(codes, key=str) == [None] + 3 * ["PreconditionFailed"]
        assert read(s3, bucket, "x") == bodies[codes.index(None)]
    for number in range(40):
        etag = s3.put_object(Bucket=bucket, Key="x", Body=b"first")["ETag"]
        batch = {"Objects": [{"Key": "x", "ETag": etag}]}

        def delete_in_batch(batch=batch):
            for error in s3.delete_objects(Bucket=bucket, Delete=batch).get("Errors", []):
                raise s3.exceptions.ClientError({"Error": error}, "DeleteObjects")

        deletes = [lambda etag=etag: s3.delete_object(Bucket=bucket, Key="x", IfMatch=etag), delete_in_batch]
        codes = race([writes(s3, bucket, number, IfMatch=etag)[number % 4][0], *deletes])
        assert codes.count(None) == 1 and set(codes) <= {None, "PreconditionFailed", "NoSuchKey"}
        assert s3.list_objects_v2(Bucket=bucket, Prefix="x")["KeyCount"] == (codes[0] is None)


def test_a_condition_that_still_holds_after_another_write_lets_its_own_through(bucket, endpoints):
    s3 = client(endpoints["http"])
    for key in ["x", "source"]:
        s3.put_object(Bucket=bucket, Key=key, Body=b"copied")
    assert race([call for call, _ in writes(s3, bucket, 0, IfMatch="*")]) == 4 * [None]


@pytest.mark.parametrize("finishes", [True, False])
def test_a_download_keeps_its_version_until_it_ends_or_its_reader_goes(s3, bucket, restripe, finishes):
    old, others = data(60 * MIB), restripe.shard_files()
    s3.put_object(Bucket=bucket, Key="x", Body=old)
    files = restripe.shard_files() - others
    body = s3.get_object(Bucket=bucket, Key="x")["Body"]
    start = body.read(1000)
    s3.put_object(Bucket=bucket, Key="x", Body=b"")
    assert restripe.run("gc")["held_objects"] == 1 and files <= restripe.shard_files()
    if finishes:
        assert start + body.read() == old
    body.close()
    eventually(lambda: not restripe.shard_files() & files)


@pytest.mark.parametrize("length", [1000, 10 * MIB])
def test_reads_and_copies_of_a_key_that_keeps_changing_all_succeed(bucket, endpoints, length):
    s3, versions = client(endpoints["http"]), [data(length, seed) for seed in range(2)]
    s3.put_object(Bucket=bucket, Key="x", Body=versions[0])
    with ThreadPoolExecutor(1) as pool:
        puts = [pool.submit(s3.put_object, Bucket=bucket, Key="x", Body=versions[turn % 2]) for turn in range(12)]
        while not puts[-1].done():
            s3.copy_object(Bucket=bucket, Key="copy", CopySource=f"{bucket}/x")
            assert read(s3, bucket, "x") in versions and read(s3, bucket, "copy") in versions
    assert all(put.result() for put in puts)


def test_senders_that_stall_hold_up_nobody_and_can_still_finish(bucket, endpoints):
    s3, url, body = client(endpoints["http"], read_timeout=25), f"{endpoints['http']}/{bucket}", data(20 * MIB)
    puts = [begin_sending(f"{url}/slow-{index}", len(body)) for index in range(64)]
    batches = [begin_sending(f"{url}?delete=", 1000, "POST") for _ in range(64)]
    for connection in [*puts, *batches]:
        connection.sendall(body[:10])
    for length in [10, len(body)]:
        s3.put_object(Bucket=bucket, Key="x", Body=body[:length])
        assert read(s3, bucket, "x") == body[:length]
    s3.delete_objects(Bucket=bucket, Delete={"Objects": [{"Key": "x"}]})
    # Had the others waited for these, these would have timed out.
    for index in [0, 63]:
        puts[index].sendall(body[10:])
        assert puts[index].recv(12) == b"HTTP/1.1 200" and read(s3, bucket, f"slow-{index}") == body
    for connection in [*puts, *batches]:
        connection.close()
