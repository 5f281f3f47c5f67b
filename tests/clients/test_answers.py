"""Statuses, headers and fields as S3 gives them, and text as it went in."""

import urllib.parse
from xml.etree import ElementTree

import pytest

from helpers import AWKWARD_KEYS, ask, begin, complete, exchange, read, refused, send_part


@pytest.mark.parametrize("encoding", ["utf-8", "latin-1"])
def test_headers_come_back_byte_for_byte(s3, bucket, endpoints, encoding):
    url = f"{endpoints['http']}/{bucket}/x"
    kept = {
        "Content-Disposition": 'attachment;  filename="résumé.pdf"',
        "Content-Type": "not a type, é",
        "Content-Encoding": "gzip,br",
        "Expires": "0",
        "x-amz-meta-who": "Zoë",
        "x-amz-meta-word": "=?UTF-8?B?not base64?=",
        "x-amz-meta-empty": "",
    }
    assert ask(url, "PUT", b"", kept, encoding=encoding).status == 200
    s3.copy_object(Bucket=bucket, Key="xy", CopySource=f"{bucket}/x")
    for answer in [ask(url), ask(f"{url}y", "HEAD")]:
        assert {name: answer.headers[name].encode("latin-1").decode(encoding) for name in kept} == kept
    for method in ["GET", "HEAD"]:
        answer = ask(f"{url}?response-content-disposition=%C3%A9&response-expires=-1", method)
        assert answer.headers.get_all("Content-Disposition") == ["é".encode().decode("latin-1")]
        assert answer.headers.get_all("Expires") == ["-1"]
    assert ask(f"{url}?response-content-type=a%0D%0ASet-Cookie%3A%20b").status == 400


def test_keys_with_any_character_survive_xml(s3, bucket, endpoints):
    url, keys = f"{endpoints['http']}/{bucket}", sorted(["a\rb", "a\nb", "a\r\nb", "\ta ", " ", "😀\x85", "]]>"])
    for key in [*keys, "z\x01"]:
        s3.put_object(Bucket=bucket, Key=key, Body=key.encode())
        assert read(s3, bucket, key) == key.encode()
    assert [own["Key"] for own in s3.list_objects(Bucket=bucket, Prefix="z\x01")["Contents"]] == ["z\x01"]
    assert b"<Key>z&#x1;</Key>" in ask(url).data
    assert ask(f"{url}?delete=", "POST", b"<Delete><Object><Key>z&#1;</Key></Object></Delete>").status == 200
    assert [key.text for key in ElementTree.fromstring(ask(url).data).findall(".//{*}Key")] == keys

    upload = begin(s3, bucket, "a\rb")
    assert s3.list_multipart_uploads(Bucket=bucket)["Uploads"][0]["Key"] == s3.list_parts(**upload)["Key"] == "a\rb"
    assert complete(s3, upload, [send_part(s3, upload, 1, b"")])["Key"] == "a\rb"
    assert ask(f"{url}/copy", "PUT", b"", {"x-amz-copy-source": f"{bucket}/😀%C2%85"}).status == 200

    named = b"<Object><Key> <![CDATA[<]]></Key></Object><Object><Key>&#x1F600;&#133;</Key></Object>"
    deleted = ElementTree.fromstring(ask(f"{url}?delete=", "POST", b"<Delete>" + named + b"</Delete>").data)
    assert [key.text for key in deleted.findall(".//{*}Key")] == [" <", "😀\x85"] and read(s3, bucket, " ") == b" "
    named = [{"Key": key} for key in [*keys, "copy"]]
    assert s3.delete_objects(Bucket=bucket, Delete={"Objects": named})["Deleted"] == named
    assert s3.list_objects_v2(Bucket=bucket)["KeyCount"] == 0


def test_every_answer_has_its_own_id_and_every_error_a_message(bucket, endpoints):
    url = f"{endpoints['http']}/{bucket}"
    errors = [ask(f"{url}/a%26b"), exchange(url), ask(f"{url}?delete=", "POST", b"<"), ask(f"{url}_")]
    assert [answer.status for answer in errors] == [404, 403, 400, 400]
    for answer in errors:
        error = ElementTree.fromstring(answer.data)
        assert error.findtext("RequestId") == answer.headers["x-amz-request-id"] and error.findtext("Message")
        assert error.findtext("Resource").startswith(urllib.parse.urlsplit(url).path)
        assert answer.headers["Content-Type"] == "application/xml"
    assert len({answer.headers["x-amz-request-id"] for answer in [*errors, ask(url), ask(url, "HEAD")]} - {None}) == 6


@pytest.mark.parametrize("method", ["GET", "HEAD"])
def test_ranges_and_revalidation(s3, bucket, endpoints, method):
    url = f"{endpoints['http']}/{bucket}/x"
    ask(url, "PUT", b"0123456789", {"Cache-Control": "max-age=5", "Expires": "Thu, 1 Jan 2099 00:00:00 GMT"})
    for text, status, length, span in [
        ("bytes=2-3", 206, "2", "bytes 2-3/10"),
        ("bytes=0-1,4-5", 200, "10", None),
        ("bytes=5-1", 200, "10", None),
        ("lines=1-2", 200, "10", None),
    ]:
        whole = ask(url, method, None, {"Range": text})
        assert (whole.status, whole.headers["Content-Length"], whole.headers["Content-Range"]) == (status, length, span)
    beyond = ask(url, method, None, {"Range": "bytes=10-"})
    assert (beyond.status, beyond.headers["Content-Range"]) == (416, "bytes */10")
    same, names = ask(url, method, None, {"If-None-Match": "*"}), ["ETag", "Last-Modified", "Cache-Control", "Expires"]
    assert same.status == 304 and all(same.headers[name] == whole.headers[name] is not None for name in names)


def test_listings_have_the_fields_that_were_asked_for(s3, bucket):
    for key in ["a", "b"]:
        s3.put_object(Bucket=bucket, Key=key, Body=b"")
    assert "Owner" not in s3.list_objects_v2(Bucket=bucket)["Contents"][0]
    assert "Owner" in s3.list_objects_v2(Bucket=bucket, FetchOwner=True)["Contents"][0]
    assert not {"NextMarker", "Delimiter"} & set(s3.list_objects(Bucket=bucket, MaxKeys=1, Delimiter=""))
    assert s3.list_objects(Bucket=bucket, MaxKeys=1, Delimiter="/")["NextMarker"] == "a"
    assert s3.list_objects_v2(Bucket=bucket, Prefix="a" * 1024)["KeyCount"] == 0
    assert s3.list_objects_v2(Bucket=bucket, StartAfter="a" + "é" * 512)["KeyCount"] == 1
    upload = begin(s3, bucket)
    assert s3.list_parts(**upload)["Initiator"] == s3.list_multipart_uploads(Bucket=bucket)["Uploads"][0]["Initiator"]
    for call in [s3.list_parts, s3.abort_multipart_upload]:
        with refused("NoSuchBucket"):
            call(**{**upload, "Bucket": "absent"})
        with refused("NoSuchUpload"):
            call(**{**upload, "UploadId": "absent"})
    assert complete(s3, upload, [send_part(s3, upload, 1, b"")])["Location"] == f"{s3.meta.endpoint_url}/{bucket}/x"


def test_a_bucket_is_emptied_through_its_null_versions(s3, bucket):
    keys = sorted([*AWKWARD_KEYS, "dir/a", "dir/b"])
    for key in keys:
        s3.put_object(Bucket=bucket, Key=key, Body=b"1")
    assert "Status" not in s3.get_bucket_versioning(Bucket=bucket)
    pages = s3.get_paginator("list_object_versions").paginate(Bucket=bucket, PaginationConfig={"PageSize": 3})
    versions = [own for page in pages for own in page["Versions"]]
    assert [(own["Key"], own["VersionId"], own["IsLatest"]) for own in versions] == [
        (key, "null", True) for key in keys
    ]
    assert {"Prefix": "dir/"} in s3.list_object_versions(Bucket=bucket, Delimiter="/")["CommonPrefixes"]

    for call in [s3.get_object, s3.delete_object]:
        with refused("InvalidArgument"):
            call(Bucket=bucket, Key=keys[0], VersionId="7")
    answer = s3.delete_objects(Bucket=bucket, Delete={"Objects": [{"Key": keys[0], "VersionId": "7"}]})
    assert answer["Errors"][0]["Code"] == "NoSuchVersion"
    for call in [s3.get_object, s3.delete_object]:
        assert call(Bucket=bucket, Key=keys[0], VersionId="null")["VersionId"] == "null"
    named = [{"Key": key, "VersionId": "null"} for key in keys[1:]]
    assert s3.delete_objects(Bucket=bucket, Delete={"Objects": named})["Deleted"] == named
    s3.delete_bucket(Bucket=bucket)


def test_an_acl_is_private_at_first_and_gives_nobody_else_a_right_to_write(s3, bucket):
    s3.put_object(Bucket=bucket, Key="x", Body=b"", ACL="private")
    everyone = {"Grantee": {"Type": "Group", "URI": "http://acs.amazonaws.com/groups/global/AllUsers"}}
    for get, put, names in [
        (s3.get_bucket_acl, s3.put_bucket_acl, {"Bucket": bucket}),
        (s3.get_object_acl, s3.put_object_acl, {"Bucket": bucket, "Key": "x"}),
    ]:
        owner, grants = get(**names)["Owner"], get(**names)["Grants"]
        assert grants == [{"Grantee": {**owner, "Type": "CanonicalUser"}, "Permission": "FULL_CONTROL"}]
        put(**names, ACL="private")
        put(**names, AccessControlPolicy={"Owner": owner, "Grants": grants})
        with refused("NotImplemented"):
            put(**names, AccessControlPolicy={"Owner": owner, "Grants": [*grants, {**everyone, "Permission": "WRITE"}]})
    with refused("NoSuchKey"):
        s3.put_object_acl(Bucket=bucket, Key="absent", ACL="private")
