"""Requests as clients send them at their defaults, for the clients that are not run here."""

import urllib.parse
from xml.etree import ElementTree

import boto3
import pytest
from botocore.auth import S3SigV4QueryAuth
from botocore.awsrequest import AWSRequest

from helpers import ask, begin, begin_sending, client, exchange, read, refused, sign


def presign(url, method="PUT", **parameters):
    query = urllib.parse.urlencode({name.replace("_", "-"): value for name, value in parameters.items()})
    request = AWSRequest(method, f"{url}?{query}")
    S3SigV4QueryAuth(boto3.Session().get_credentials(), "s3", "us-east-1").add_auth(request)
    return request.url


@pytest.fixture
def url(endpoints, bucket):
    return f"{endpoints['http']}/{bucket}"


def test_an_empty_put_gets_the_continue_that_it_asks_for(url):
    with begin_sending(f"{url}/x", 0, headers={"Expect": "100-continue"}) as connection:
        answer = connection.makefile("rb")
        assert [answer.readline() for _ in range(3)] == [b"HTTP/1.1 100 Continue\r\n", b"\r\n", b"HTTP/1.1 200 OK\r\n"]


@pytest.mark.parametrize("kind", ["", "&list-type=2", "&versions=", "&uploads="])
def test_a_listing_encodes_every_name_that_it_gives_back(s3, bucket, url, kind):
    for key in ["a+b c/1+", "a+b c/2+/3", "a+b c/4"]:
        s3.put_object(Bucket=bucket, Key=key, Body=b"")
        begin(s3, bucket, key)
    query = "prefix=a%2Bb%20c%2F&delimiter=%2B%2F&encoding-type=url&max-keys=2&max-uploads=2"
    page = ElementTree.fromstring(ask(f"{url}?{query}{kind}").data)

    def decoded(path):
        """As the Java SDK does, before it asks for the next page with them."""
        return [urllib.parse.unquote_plus(own.text) for own in page.findall(path)]

    assert decoded("{*}Prefix") == ["a+b c/"] and decoded("{*}Delimiter") == ["+/"]
    assert decoded("*/{*}Key") == ["a+b c/1+"] and decoded("*/{*}Prefix") == ["a+b c/2+/"]
    assert decoded("{*}NextMarker") + decoded("{*}NextKeyMarker") == ([] if "list-type" in kind else ["a+b c/2+/"])


def test_uploads_are_listed_by_folder_a_page_at_a_time(s3, bucket):
    for key in ["a", "a", "b/1", "b/2", "c/1", "d"]:
        begin(s3, bucket, key)
    paginator = s3.get_paginator("list_multipart_uploads")
    pages = list(paginator.paginate(Bucket=bucket, Delimiter="/", PaginationConfig={"PageSize": 1}))
    entries = [own for page in pages for own in page.get("Uploads", []) + page.get("CommonPrefixes", [])]
    assert [own.get("Key") or own["Prefix"] for own in entries] == ["a", "a", "b/", "c/", "d"]


def test_what_does_not_change_the_meaning_is_ignored(s3, bucket, url):
    assert (
        ask(f"{url}/x?x-id=PutObject&trace=7", "PUT", b"1", {"x-amz-user-agent": "js", "x-amz-new": "1"}).status == 200
    )
    assert ask(f"{url}?list-type=2", headers={"x-amz-optional-object-attributes": "RestoreStatus"}).status == 200
    assert b"NoSuchLifecycleConfiguration" in ask(f"{url}?lifecycle=&withUpdatedAt=true").data
    assert (
        ask(f"{url}/x?v=3&download=", headers={"x-amz-request-payer": "requester", "x-amz-te": "append-md5"}).data
        == b"1"
    )
    # CloudFront adds its header to a request that has been signed.
    assert exchange(f"{url}/x", headers={**sign(f"{url}/x", "GET", {}), "x-amz-cf-id": "abc"}).data == b"1"
    assert exchange(presign(f"{url}/x", "GET"), headers={"x-amz-cf-id": "abc"}).data == b"1"


def test_no_operation_that_boto3_knows_passes_for_a_plain_one(s3, bucket, url):
    s3.put_object(Bucket=bucket, Key="x", Body=b"the object")
    model = s3.meta.service_model
    for http in (model.operation_model(name).http for name in model.operation_names):
        path, _, query = http["requestUri"].partition("?")
        if http["method"] == "GET" and query and not query.startswith("list-type"):
            answer = ask(f"{url}/x?{query}" if "Key" in path else f"{url}?{query}").data
            assert answer != b"the object" and b"<ListBucketResult" not in answer, query


def test_a_write_that_asks_for_something_else_replaces_nothing(s3, bucket, url):
    s3.put_object(Bucket=bucket, Key="x", Body=b"kept")
    s3.put_object(Bucket=bucket, Key="y", Body=b"other")
    for query, headers, status in [
        ("?append=true&position=3", {}, 501),
        ("", {"x-amz-copy-source": f"{bucket}/y", "x-amz-copy-source-range": "bytes=0-2"}, 501),
        ("", {"If-Unmodified-Since": "2001-01-01T00:00:00Z"}, 400),
    ]:
        assert ask(f"{url}/x{query}", "PUT", b"", headers).status == status
    assert ask(f"{url}/x").data == b"kept"


def test_ranges_of_an_empty_object(s3, bucket, url):
    s3.put_object(Bucket=bucket, Key="x", Body=b"")
    beyond, suffix = (ask(f"{url}/x", headers={"Range": f"bytes={text}"}) for text in ["0-99", "-8"])
    error = ElementTree.fromstring(beyond.data)
    assert (beyond.status, error.findtext("ActualObjectSize"), error.findtext("RangeRequested")) == (
        416,
        "0",
        "bytes=0-99",
    )
    assert (suffix.status, suffix.data) == (200, b"")


def test_the_crc_of_nothing_is_ignored_in_a_presigned_query_and_only_there(s3, bucket, url):
    as_javascript = presign(
        f"{url}/x", x_amz_checksum_crc32="AAAAAA==", x_amz_sdk_checksum_algorithm="CRC32", x_id="PutObject"
    )
    assert exchange(as_javascript, "PUT", b"kept").status == 200
    for wrong in [
        exchange(presign(f"{url}/x", x_amz_checksum_crc32="AAAAAQ=="), "PUT", b"other"),
        ask(f"{url}/x", "PUT", b"other", {"x-amz-checksum-crc32": "AAAAAA=="}),
        ask(f"{url}/x?x-amz-checksum-crc32=AAAAAA%3D%3D", "PUT", b"other"),
    ]:
        assert b"BadDigest" in wrong.data
    assert read(s3, bucket, "x") == b"kept"


def test_a_presigned_query_carries_metadata_tags_and_a_class(s3, bucket, url):
    signed = presign(f"{url}/x", x_amz_meta_who="me too", x_amz_tagging="a=b", x_amz_storage_class="STANDARD_IA")
    assert exchange(signed, "PUT", b"1").status == 200
    answer = s3.get_object(Bucket=bucket, Key="x")
    assert (answer["Metadata"], answer["TagCount"], answer["StorageClass"]) == ({"who": "me too"}, 1, "STANDARD_IA")


@pytest.mark.parametrize("version", ["s3", "s3v4"])
def test_nothing_can_be_added_to_a_presigned_query(s3, bucket, endpoints, version):
    signed = client(endpoints["http"], signature_version=version).generate_presigned_url(
        "put_object", {"Bucket": bucket, "Key": "x"}
    )
    for added in [f"x-amz-copy-source={bucket}%2Fsecret", "X-Amz-Meta-Who=me", "x-amz-tagging=a%3Db"]:
        assert exchange(f"{signed}&{added}", "PUT", b"").status == 403


def test_many_short_metadata_headers(s3, bucket, url):
    metadata = {f"x-amz-meta-{index}": "v" for index in range(500)}
    assert ask(f"{url}/x", "PUT", b"", metadata).status == 200
    with begin_sending(f"{url}/x", 0, "HEAD", headers={"Connection": "close"}) as connection:
        assert connection.makefile("rb").read().count(b"x-amz-meta-") == 500


def test_a_plus_in_the_source_of_a_copy_is_a_space(s3, bucket, url):
    for key in ["a b", "a+b"]:
        s3.put_object(Bucket=bucket, Key=key, Body=key.encode())
    for source, expected in [("a+b", b"a b"), ("a%2Bb", b"a+b")]:
        ask(f"{url}/copy", "PUT", b"", {"x-amz-copy-source": f"/{bucket}/{source}"})
        assert read(s3, bucket, "copy") == expected


def test_a_plain_body_may_name_aws_chunked_as_its_encoding(s3, bucket, url):
    assert ask(f"{url}/x", "PUT", b"5\r\nplain", {"Content-Encoding": "gzip, aws-chunked"}).status == 200
    answer = s3.get_object(Bucket=bucket, Key="x")
    assert (answer["Body"].read(), answer["ContentEncoding"]) == (b"5\r\nplain", "gzip")


def test_a_bucket_keeps_its_tags(s3, bucket):
    name, first = f"{bucket}-tagged", [{"Key": "team", "Value": "<red>"}]
    s3.create_bucket(Bucket=name, CreateBucketConfiguration={"Tags": first})
    s3.create_bucket(Bucket=name)
    with refused("BucketAlreadyOwnedByYou"):
        s3.create_bucket(Bucket=name, CreateBucketConfiguration={"Tags": [{"Key": "team", "Value": "blue"}]})
    assert s3.get_bucket_tagging(Bucket=name)["TagSet"] == first
    most = [{"Key": f"{index:02}" + "字" * 126, "Value": "字" * 256} for index in range(50)]
    s3.put_bucket_tagging(Bucket=name, Tagging={"TagSet": most})
    with refused("InvalidTag"):
        s3.put_bucket_tagging(Bucket=name, Tagging={"TagSet": most + first})
    assert s3.get_bucket_tagging(Bucket=name)["TagSet"] == most
    s3.delete_bucket(Bucket=name)
    s3.create_bucket(Bucket=name)
    with refused("NoSuchTagSet"):
        s3.get_bucket_tagging(Bucket=name)


def test_a_completion_is_refused_at_its_first_wrong_part(s3, bucket, url):
    target = f"{url}/x?uploadId={begin(s3, bucket)['UploadId']}"
    numbered = "".join(f"<Part><PartNumber>{number}</PartNumber><ETag>a</ETag></Part>" for number in range(1, 10_002))
    # Each is cut off, which is not reached.
    for parts, problem in [("<Part/>" * 500_000, b"needs"), (numbered, b"at most 10000")]:
        assert problem in ask(target, "POST", f"<CompleteMultipartUpload>{parts}<".encode()).data
