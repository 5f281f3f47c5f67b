"""Who signed a request, and which bucket it means."""

import base64
import hmac
import time
import urllib.parse
from email.utils import formatdate

import boto3
import pytest
from botocore.config import Config

from conftest import CREDENTIALS, eventually
from helpers import client, exchange, read, refused, send, sign

pytestmark = pytest.mark.filterwarnings("ignore:Unverified HTTPS")


def client_by_name(endpoint, host, style, version="s3v4"):
    """Believes that it talks to `host`, and connects to the gateway's own address."""
    real = urllib.parse.urlsplit(endpoint)
    s3 = client(f"{real.scheme}://{host}:{real.port}", s3={"addressing_style": style}, signature_version=version)

    def redirect(request, **_):
        url = urllib.parse.urlsplit(request.url)
        request.headers["Host"], request.url = url.netloc, url._replace(netloc=real.netloc).geturl()

    s3.meta.events.register("before-send", redirect)
    return s3


@pytest.mark.parametrize("version", ["s3", "s3v4"])
def test_a_bucket_in_the_host_is_served_under_a_domain_and_refused_without(s3, bucket, endpoints, version):
    other, key = f"other-{bucket}", f"other-{bucket}/monday"
    s3.create_bucket(Bucket=other)
    s3.put_object(Bucket=other, Key="monday", Body=b"kept")
    for endpoint, host in [(endpoints["http"], "s3.test"), (endpoints["https"], "elsewhere.test")]:
        lost = client_by_name(endpoint, host, "virtual", version)
        for call, more in [
            (lost.put_object, {"Key": key}),
            (lost.delete_object, {"Key": key}),
            (lost.list_objects, {}),
        ]:
            with pytest.raises(lost.exceptions.ClientError, match=f"InvalidRequest.*--domain {host}"):
                call(Bucket=bucket, **more)

    served = client_by_name(endpoints["https"], "s3.test", "virtual", version)
    served.put_object(Bucket=bucket, Key=key, Body=b"new")
    assert [own["Key"] for own in served.list_objects_v2(Bucket=bucket)["Contents"]] == [key]
    assert read(s3, bucket, key) == read(served, bucket, key) == b"new"
    served.delete_object(Bucket=bucket, Key=key)
    for endpoint in endpoints.values():
        for host in ["s3.test", "files.example.test", f"{other}.example.test", "localhost"]:
            assert read(client_by_name(endpoint, host, "path", version), other, "monday") == b"kept"


def test_version_2_is_good_for_15_minutes(bucket, endpoints):
    path = f"/{bucket}"

    def status(**ages):
        headers = {name.replace("_", "-"): formatdate(time.time() - age, usegmt=True) for name, age in ages.items()}
        dated = f"\nx-amz-date:{headers['x-amz-date']}" if "x-amz-date" in headers else headers.get("date", "")
        secret = CREDENTIALS["RESTRIPE_S3_SECRET_KEY"].encode()
        signature = base64.b64encode(hmac.digest(secret, f"GET\n\n\n{dated}\n{path}".encode(), "sha1")).decode()
        answer = exchange(endpoints["http"] + path, headers={**headers, "Authorization": f"AWS tester:{signature}"})
        return answer.status, b"RequestTimeTooSkewed" in answer.data

    assert status(date=800) == status(date=-800) == status(x_amz_date=0, date=9999) == (200, False)
    assert status(date=1000) == status(date=-1000) == status(x_amz_date=1000, date=0) == (403, True)
    assert status() == (403, False)


@pytest.mark.parametrize("region", ["US", "eu-west-1", "auto", "My_Region.1", ""])
def test_any_region_will_do(bucket, endpoints, region):
    url = f"{endpoints['http']}/{bucket}"
    assert send(url, headers=sign(url, "GET", {}, region=region))[0] == 200


def test_each_kind_of_wrong_signature_has_its_own_error(s3, bucket, endpoints):
    url = f"{endpoints['http']}/{bucket}"
    good = sign(url, "GET", {})
    for change, status, code in [
        ({"X-Amz-Date": "20200101T000000Z"}, 403, b"RequestTimeTooSkewed"),
        ({"Authorization": good["Authorization"].replace("tester", "nobody")}, 403, b"InvalidAccessKeyId"),
        ({"Authorization": good["Authorization"].replace("/s3/", "/sts/")}, 400, b"AuthorizationHeaderMalformed"),
        ({"Authorization": good["Authorization"][:-64]}, 403, b"SignatureDoesNotMatch"),
        ({"Authorization": "Bearer token"}, 400, b"InvalidArgument"),
        ({"Host": "another"}, 403, b"SignatureDoesNotMatch"),
        ({"x-amz-meta-added": "later"}, 403, b"AccessDenied"),
    ]:
        answer = exchange(url, headers={**good, **change})
        assert answer.status == status and code in answer.data, change
    signer = client(endpoints["http"], signature_version="s3v4")
    for seconds, status in [(7 * 86400, 200), (7 * 86400 + 1, 400)]:
        assert send(signer.generate_presigned_url("list_objects", {"Bucket": bucket}, ExpiresIn=seconds))[0] == status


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
