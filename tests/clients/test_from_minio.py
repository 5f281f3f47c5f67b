"""The steps of docs/from-minio.md, from a real MinIO."""

import json
import os
import socket
import subprocess
import zipfile

import pytest

from conftest import eventually
from helpers import AWKWARD_KEYS, MIB, client, data, outcome, read, send

ADMIN = {"access_key": "old-admin", "secret_key": "an-old-secret"}


@pytest.fixture
def minio(tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as probe:
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    env = {"MINIO_ROOT_USER": ADMIN["access_key"], "MINIO_ROOT_PASSWORD": ADMIN["secret_key"]}
    env |= {"MINIO_UPDATE": "off", "MINIO_BROWSER": "off", "PATH": os.environ["PATH"], "HOME": str(tmp_path)}
    server = subprocess.Popen(["minio", "server", "--quiet", "--address", address, tmp_path / "minio"], env=env)
    try:
        ready = ["curl", "-sf", "--noproxy", "*", f"http://{address}/minio/health/cluster"]
        eventually(lambda: subprocess.run(ready, check=False).returncode == 0)
        yield f"http://{address}"
    finally:
        server.kill()
        server.wait()


def test_objects_settings_and_keys_come_over(minio, endpoints, s3, restripe, tmp_path):
    env = {"PATH": os.environ["PATH"], "HOME": str(tmp_path)}
    own = {"access_key": os.environ["AWS_ACCESS_KEY_ID"], "secret_key": os.environ["AWS_SECRET_ACCESS_KEY"]}
    for name, url, key in [("old", minio, ADMIN), ("new", endpoints["http"], own)]:
        env[f"MC_HOST_{name}"] = url.replace("//", f"//{key['access_key']}:{key['secret_key']}@")
        remote = {"TYPE": "s3", "PROVIDER": "Minio", "ENDPOINT": url}
        remote |= {"ACCESS_KEY_ID": key["access_key"], "SECRET_ACCESS_KEY": key["secret_key"]}
        env |= {f"RCLONE_CONFIG_{name.upper()}_{setting}": value for setting, value in remote.items()}

    def run(script):
        subprocess.run(["sh", "-ec", script], env=env, cwd=tmp_path, check=True)

    old = client(minio, ADMIN)
    old.create_bucket(Bucket="shop")
    described = {"ContentType": "text/csv", "CacheControl": "max-age=9", "Metadata": {"colour": "red"}}
    objects = {key: data(100, seed) for seed, key in enumerate(AWKWARD_KEYS)} | {
        "pub/a": b"",
        "dir/": b"",
        "big": data(20 * MIB),
    }
    for key, body in objects.items():
        old.put_object(Bucket="shop", Key=key, Body=body, Tagging="secret=yes", **described)
    run("""
        mc admin user add old shop-app a-users-secret
        mc admin policy attach old readwrite --user shop-app
        mc admin user svcacct add old shop-app --access-key SHOPREPORTS --secret-key a-services-secret
        mc anonymous set download old/shop/pub
        mc ilm rule add old/shop --prefix tmp/ --expire-days 7
    """)

    run("mc mb new/shop; mc mirror --preserve --overwrite --remove old/shop new/shop")
    old.delete_object(Bucket="shop", Key="a b")
    objects |= {"a b": None, "a+b": data(100, 99)}
    old.put_object(Bucket="shop", Key="a+b", Body=objects["a+b"], Tagging="secret=yes", **described)
    run("""
        mc mirror --preserve --overwrite --remove old/shop new/shop
        rclone check --download old:shop new:shop
        mc anonymous get-json old/shop >policy.json && mc anonymous set-json policy.json new/shop
        mc ilm rule export old/shop | mc ilm rule import new/shop
        mc admin cluster iam export old
    """)
    with zipfile.ZipFile(tmp_path / "old-iam-info.zip") as export:
        keys = {
            **json.loads(export.read("iam-assets/users.json")),
            **json.loads(export.read("iam-assets/svcaccts.json")),
        }
    for name, grant in [("shop-app", "--write"), ("SHOPREPORTS", "--read")]:
        (tmp_path / "secret").write_text(keys[name]["secretKey"])
        restripe.run(f"key import {name.lower()} --access-key {name} {grant} shop --secret-file {tmp_path}/secret")

    app = client(endpoints["http"], {"access_key": "shop-app", "secret_key": "a-users-secret"})
    reports = client(endpoints["http"], {"access_key": "SHOPREPORTS", "secret_key": "a-services-secret"})
    assert outcome(reports.head_object, Bucket="shop", Key="a b") == "404"
    for key, body in [(key, body) for key, body in objects.items() if body is not None]:
        head = reports.head_object(Bucket="shop", Key=key)
        assert read(app, "shop", key) == body
        assert app.get_object_tagging(Bucket="shop", Key=key)["TagSet"] == [{"Key": "secret", "Value": "yes"}]
        assert (head["ContentType"], head["CacheControl"], head["Metadata"]["colour"]) == (
            "text/csv",
            "max-age=9",
            "red",
        )
    writes = [outcome(who.put_object, Bucket="shop", Key="more", Body=b"") for who in [app, reports]]
    assert writes == [None, "AccessDenied"]
    assert [send(f"{endpoints['http']}/shop/{key}")[0] for key in ["pub/a", "big"]] == [200, 403]
    assert s3.get_bucket_lifecycle_configuration(Bucket="shop")["Rules"][0]["Expiration"]["Days"] == 7
