"""Uploads from forms, and CORS, without a browser. test_browser.py has one."""

import base64
import json

import pytest

from helpers import MIB, allow, client, data, exchange, outcome, read, refused, set_policy


def post(form, body=b"file", filename="a b.txt", headers=None, **more):
    parts = [(f'name="{name}"', value.encode()) for name, value in {**form["fields"], **more}.items()]
    parts += [(f'name="file"; filename="{filename}"', body), ('name="submit"', b"Upload")]
    text = b"".join(
        f"--edge\r\nContent-Disposition: form-data; {names}\r\n\r\n".encode() + own + b"\r\n" for names, own in parts
    )
    return exchange(
        form["url"],
        "POST",
        text + b"--edge--\r\n",
        {"Content-Type": "multipart/form-data; boundary=edge", **(headers or {})},
    )


def code(response):
    return response.data.partition(b"<Code>")[2].partition(b"<")[0].decode() or response.status


@pytest.mark.parametrize("version", ["s3", "s3v4"])
def test_a_form_stores_what_its_policy_allows_and_nothing_else(s3, bucket, endpoints, version):
    signer = client(endpoints["http"], signature_version=version)
    conditions = [["content-length-range", 2, MIB], ["starts-with", "$Content-Type", "image/"], {"x-amz-meta-by": "me"}]
    form = signer.generate_presigned_post(
        bucket, "up/${filename}", {"Content-Type": "image/png", "x-amz-meta-by": "me"}, conditions
    )
    forged = json.loads(base64.b64decode(form["fields"]["policy"])) | {"expiration": "2200-01-01T00:00:00Z"}
    for changes, expected in [
        ({"body": b"1"}, "EntityTooSmall"),
        ({"body": data(MIB + 1)}, "EntityTooLarge"),
        ({"key": "other/x"}, "AccessDenied"),
        ({"Content-Type": "image/png,text/html"}, "AccessDenied"),
        ({"x-amz-meta-by": "you"}, "AccessDenied"),
        ({"acl": "public-read"}, "AccessDenied"),
        ({"policy": base64.b64encode(json.dumps(forged).encode()).decode()}, "SignatureDoesNotMatch"),
        ({"x-ignore-this": "x" * 21000}, "MaxPostPreDataLengthExceededError"),
    ]:
        assert code(post(form, **changes)) == expected, list(changes)
    assert code(post({**form, "url": form["url"] + "-other"})) == "AccessDenied"
    assert code(post(signer.generate_presigned_post(bucket, "x", ExpiresIn=-1))) == "AccessDenied"
    assert s3.list_objects_v2(Bucket=bucket)["KeyCount"] == 0

    for length in [2, 256 << 10, (256 << 10) + 1, MIB]:
        answer = post(form, data(length), "C:\\photos\\é 1.png", {"x-amz-acl": "public-read"})
        stored = s3.get_object(Bucket=bucket, Key="up/é 1.png")
        assert (answer.status, answer.headers["ETag"], stored["Body"].read()) == (204, stored["ETag"], data(length))
    assert (stored["ContentType"], stored["Metadata"]) == ("image/png", {"by": "me"})
    assert exchange(answer.headers["Location"]).status == 403


def test_a_form_says_how_it_is_answered_and_may_set_tags_and_an_acl(s3, bucket):
    def send(body=b"", **fields):
        return post(
            s3.generate_presigned_post(bucket, "a&b", fields, [{name: own} for name, own in fields.items()]), body
        )

    assert b"<Key>a&amp;b</Key>" in send(success_action_status="201").data and read(s3, bucket, "a&b") == b""
    moved = send(success_action_redirect="https://app.test/done?id=1")
    assert moved.status == 303 and moved.headers["Location"].startswith(
        f"https://app.test/done?id=1&bucket={bucket}&key=a%26b&etag=%22"
    )
    assert (
        send(success_action_redirect="https://app.test/ä", acl="")
        .headers["Location"]
        .startswith("https://app.test/%C3%A4?")
    )
    form = s3.generate_presigned_post(
        bucket, "named", Conditions=[["starts-with", "$x-amz-meta-n", ""], ["content-length-range", 0, 1e6]]
    )
    assert code(post({**form, "url": form["url"] + "?x-id=1"}, **{"x-amz-meta-n": "${filename}"})) == 204
    assert s3.head_object(Bucket=bucket, Key="named")["Metadata"] == {"n": "a b.txt"}
    tags = "<Tagging><TagSet><Tag><Key>a</Key><Value>b c</Value></Tag></TagSet></Tagging>"
    assert exchange(send(data(40 * MIB), acl="public-read", tagging=tags).headers["Location"]).data == data(40 * MIB)
    assert s3.get_object_tagging(Bucket=bucket, Key="a&b")["TagSet"] == [{"Key": "a", "Value": "b c"}]
    assert code(send(**{"x-amz-checksum-crc32": "AAAAAQ=="})) == "BadDigest"
    assert code(send(**{"x-amz-copy-source": f"{bucket}/x"})) == "NotImplemented"


def test_a_form_may_do_only_what_its_signer_may(s3, bucket, endpoints, restripe):
    key = restripe.run(f"key create {bucket} --append {bucket}/in/ --read {bucket}")
    signer, unsigned = (
        client(endpoints["http"], key),
        {"url": f"{endpoints['http']}/{bucket}", "fields": {"key": "drop/x"}},
    )
    answers = [code(post(signer.generate_presigned_post(bucket, name))) for name in ["in/x", "in/x", "out/x"]]
    assert [*answers, code(post(unsigned))] == [204, "AccessDenied", "AccessDenied", "AccessDenied"]
    set_policy(s3, bucket, allow("PutObject", "drop/*"))
    assert [code(post(unsigned)), code(post(unsigned, acl="public-read"))] == [204, "AccessDenied"]


def test_the_first_rule_that_fits_answers_a_preflight_and_errors_carry_it_too(s3, bucket, endpoints):
    def preflight(origin, method, names=""):
        headers = {"Origin": origin, "Access-Control-Request-Method": method, "Access-Control-Request-Headers": names}
        return exchange(f"{endpoints['http']}/{bucket}/x?X-Amz-Signature=0", "OPTIONS", headers=headers)

    assert code(preflight("https://a.app.test", "GET")) == "AccessForbidden"
    rules = [
        {
            "ID": "app",
            "AllowedOrigins": ["https://*.app.test"],
            "AllowedMethods": ["PUT"],
            "AllowedHeaders": ["X-Amz-*"],
            "MaxAgeSeconds": 60,
        },
        {"AllowedOrigins": ["*"], "AllowedMethods": ["GET"], "ExposeHeaders": ["ETag"]},
    ]
    s3.put_bucket_cors(Bucket=bucket, CORSConfiguration={"CORSRules": rules})
    for wrong in [{"AllowedMethods": ["PATCH"]}, {"AllowedOrigins": ["https://*.*.test"]}, {"ExposeHeaders": ["a b"]}]:
        with refused("InvalidRequest"):
            s3.put_bucket_cors(Bucket=bucket, CORSConfiguration={"CORSRules": [{**rules[1], **wrong}]})
    assert s3.get_bucket_cors(Bucket=bucket)["CORSRules"] == rules

    allowed = preflight("https://a.app.test", "PUT", "x-amz-acl, x-amz-date").headers
    names = ["Allow-Origin", "Allow-Headers", "Allow-Credentials", "Max-Age"]
    assert [allowed[f"Access-Control-{name}"] for name in names] == [
        "https://a.app.test",
        "x-amz-acl, x-amz-date",
        "true",
        "60",
    ]
    for wrong in [
        ("https://a.app.test.evil", "PUT"),
        ("https://a.app.test", "DELETE"),
        ("https://a.app.test", "PUT", "range"),
    ]:
        answer = preflight(*wrong)
        assert answer.status == 403 and "Access-Control-Allow-Origin" not in answer.headers
    denied = exchange(f"{endpoints['http']}/{bucket}/x", headers={"Origin": "https://any.test"})
    assert (denied.status, denied.headers["Access-Control-Allow-Origin"]) == (403, "*")
    assert "Origin" in exchange(f"{endpoints['http']}/{bucket}/x").headers["Vary"]
    s3.delete_bucket_cors(Bucket=bucket)
    assert outcome(s3.get_bucket_cors, Bucket=bucket) == "NoSuchCORSConfiguration"
