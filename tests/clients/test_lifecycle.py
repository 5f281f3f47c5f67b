"""Tags, and lifecycle rules."""

from datetime import UTC, datetime, timedelta
from email.utils import format_datetime

from conftest import eventually
from helpers import MIB, ask, begin, complete, data, refused, send_part, set_rules

PAST = {"Date": datetime(2020, 1, 1, tzinfo=UTC)}


def tags(s3, bucket, key):
    return {tag["Key"]: tag["Value"] for tag in s3.get_object_tagging(Bucket=bucket, Key=key)["TagSet"]}


def tag_set(pairs):
    return [{"Key": name, "Value": value} for name, value in pairs]


def test_tags_are_set_copied_and_removed_and_change_nothing_else(s3, bucket):
    s3.put_object(Bucket=bucket, Key="x", Body=data(MIB), Tagging="a+b=%C3%A9&empty", Metadata={"who": "me"})
    before, first = s3.head_object(Bucket=bucket, Key="x"), {"a b": "é", "empty": ""}
    s3.copy_object(Bucket=bucket, Key="copy", CopySource=f"{bucket}/x", MetadataDirective="REPLACE")
    s3.copy_object(Bucket=bucket, Key="other", CopySource=f"{bucket}/x", TaggingDirective="REPLACE", Tagging="c=d")
    s3.copy_object(Bucket=bucket, Key="x", CopySource=f"{bucket}/x", StorageClass="STANDARD_IA")
    upload = begin(s3, bucket, "parts", Tagging="e=f")
    complete(s3, upload, [send_part(s3, upload, 1, b"1")])
    assert [tags(s3, bucket, key) for key in ["x", "copy", "other", "parts"]] == [first, first, {"c": "d"}, {"e": "f"}]

    largest = {str(index) + "字" * 127: "字" * 256 for index in range(10)}
    s3.put_object_tagging(Bucket=bucket, Key="x", Tagging={"TagSet": tag_set(largest.items())})
    for wrong in [[*largest.items(), ("a", "b")], [("a", "1"), ("a", "2")], [("a" * 129, "")], [("aws:a", "")]]:
        with refused("InvalidTag"):
            s3.put_object_tagging(Bucket=bucket, Key="x", Tagging={"TagSet": tag_set(wrong)})
    assert tags(s3, bucket, "x") == largest and s3.get_object(Bucket=bucket, Key="x")["TagCount"] == 10
    s3.delete_object_tagging(Bucket=bucket, Key="x")
    after = s3.head_object(Bucket=bucket, Key="x")
    assert tags(s3, bucket, "x") == {} and all(after[name] == before[name] for name in ["ETag", "Metadata"])
    s3.put_object(Bucket=bucket, Key="copy", Body=b"")
    assert tags(s3, bucket, "copy") == {}


def test_rules_delete_what_passes_all_of_their_filter_and_nothing_else(s3, bucket, restripe):
    both = "a=1&b=2"
    kept = {"other": (15, both), "t/10": (10, both), "t/20": (20, both), "t/a": (15, "a=1"), "t/b": (15, "a=1&b=3")}
    for key, (size, tagging) in {**kept, "t/11": (11, both), "t/19": (19, f"{both}&c=3"), "u": (MIB, "")}.items():
        s3.put_object(Bucket=bucket, Key=key, Body=data(size), Tagging=tagging)
    bounds = {"ObjectSizeGreaterThan": 10, "ObjectSizeLessThan": 20}
    rules = set_rules(
        s3,
        bucket,
        {"Filter": {"And": {"Prefix": "t/", "Tags": tag_set([("a", "1"), ("b", "2")]), **bounds}}, "Expiration": PAST},
        {"Filter": {"ObjectSizeGreaterThan": 1000}, "Expiration": PAST},
        {"Filter": {"Prefix": ""}, "Expiration": PAST, "Status": "Disabled"},
        {"Filter": {"Prefix": "other"}, "Expiration": {"Days": 3}},
        {"Filter": {"Tag": {"Key": "b", "Value": "3"}}, "Transitions": [{"Days": 0, "StorageClass": "STANDARD_IA"}]},
    )
    assert s3.get_bucket_lifecycle_configuration(Bucket=bucket)["Rules"] == rules

    def classes():
        return {own["Key"]: own["StorageClass"] for own in s3.list_objects_v2(Bucket=bucket)["Contents"]}

    eventually(lambda: classes() == {**dict.fromkeys(kept, "STANDARD"), "t/b": "STANDARD_IA"})
    head = s3.head_object(Bucket=bucket, Key="other")
    midnight = (head["LastModified"] + timedelta(days=4)).replace(hour=0, minute=0, second=0, tzinfo=UTC)
    assert head["Expiration"] == f'expiry-date="{format_datetime(midnight, usegmt=True)}", rule-id="rule%203"'
    assert "Expiration" not in s3.head_object(Bucket=bucket, Key="t/a")

    restripe.run(f"lifecycle set soon --prefix {bucket}/t/ --expire-after 1s --smaller-than 20 --tag b=2")
    eventually(lambda: "t/10" not in classes())
    assert len(classes()) == len(kept) - 1
    s3.delete_bucket_lifecycle(Bucket=bucket)


def test_a_rule_that_could_be_misread_is_refused(s3, bucket):
    day, tag = {"Expiration": {"Days": 1}}, {"Key": "a", "Value": "b"}
    for code, rule in [
        ("InvalidArgument", {"Expiration": {"Days": 0}}),
        ("InvalidArgument", {"Expiration": {"Date": datetime(2020, 1, 1, 12, tzinfo=UTC)}}),
        ("InvalidArgument", {**day, "Transitions": [{"Days": 1, "StorageClass": "STANDARD_IA"}]}),
        ("InvalidArgument", {**day, "Filter": {"And": {"ObjectSizeGreaterThan": 5, "ObjectSizeLessThan": 5}}}),
        ("InvalidArgument", {**day, "Filter": {"ObjectSizeGreaterThan": -1}}),
        ("MalformedXML", {"Expiration": {"Days": 1, **PAST}}),
        ("MalformedXML", {**day, "Filter": {"Prefix": "a", "Tag": tag}}),
        ("MalformedXML", {**day, "Prefix": "a"}),
        ("InvalidRequest", {"Filter": {"Tag": tag}, "AbortIncompleteMultipartUpload": {"DaysAfterInitiation": 1}}),
        ("MalformedXML", {"Expiration": {"Days": 1, "ExpiredObjectDeleteMarker": True}}),
        ("InvalidArgument", {"NoncurrentVersionExpiration": {"NoncurrentDays": 0}}),
    ]:
        with refused(code):
            set_rules(s3, bucket, rule)
    with refused("NoSuchLifecycleConfiguration"):
        s3.get_bucket_lifecycle_configuration(Bucket=bucket)


def test_rules_are_the_same_in_s3_and_on_the_command_line(s3, bucket, restripe):
    with refused("NoSuchLifecycleConfiguration"):
        s3.get_bucket_lifecycle_configuration(Bucket=bucket)
    rule = {
        "ID": "cool",
        "Filter": {"Prefix": "logs/"},
        "Status": "Enabled",
        "Transitions": [{"Days": 0, "StorageClass": "STANDARD_IA"}, {"Days": 90, "StorageClass": "GLACIER_IR"}],
        "AbortIncompleteMultipartUpload": {"DaysAfterInitiation": 7},
    }
    for key in ["logs/a", "other"]:
        s3.put_object(Bucket=bucket, Key=key, Body=data(50_000))
    s3.put_bucket_lifecycle_configuration(Bucket=bucket, LifecycleConfiguration={"Rules": [rule]})
    assert s3.get_bucket_lifecycle_configuration(Bucket=bucket)["Rules"] == [rule]
    transitions = restripe.run("lifecycle")["rules"][0]["transitions"]
    assert transitions == [{"after_seconds": 0, "to": "12+3"}, {"after_seconds": 90 * 86400, "to": "24+4"}]

    def classes():
        return [own["StorageClass"] for own in s3.list_objects_v2(Bucket=bucket)["Contents"]]

    eventually(lambda: classes() == ["STANDARD_IA", "STANDARD"])
    send_part(s3, begin(s3, bucket), 1, b"abandoned")
    restripe.run(f"lifecycle set tidy --prefix {bucket}/ --abort-uploads-after 1s")
    assert [own["ID"] for own in s3.get_bucket_lifecycle_configuration(Bucket=bucket)["Rules"]] == ["cool", "tidy"]
    eventually(lambda: "Uploads" not in s3.list_multipart_uploads(Bucket=bucket))
    s3.delete_bucket_lifecycle(Bucket=bucket)
    assert restripe.run("lifecycle") == {"rules": []}


def test_no_part_of_a_rule_is_dropped(s3, bucket, endpoints):
    url, days = f"{endpoints['http']}/{bucket}?lifecycle=", "<Expiration><Days>1</Days></Expiration>"
    for content in [
        days,
        f"<Filter>logs/</Filter>{days}",
        f"<Filter><prefix>logs/</prefix></Filter>{days}",
        f"<Filter><Prefix><Value>logs/</Value></Prefix></Filter>{days}",
        f"<Filter Prefix='logs/'/>{days}",
        f"<Filter><And><Prefix>a</Prefix><Suffix>.tmp</Suffix></And></Filter>{days}",
        f"<Filter><And><And><Prefix>a</Prefix></And></And></Filter>{days}",
        f"<Filter><Prefix>a</Prefix></Filter><Filter/>{days}",
        f"<Filter/><Tag><Key>a</Key><Value>b</Value></Tag>{days}",
        "<Filter/><Expiration><Days>1</Days><ExpiredObjectAllVersions>true</ExpiredObjectAllVersions></Expiration>",
    ]:
        body = f"<LifecycleConfiguration><Rule><Status>Enabled</Status>{content}</Rule></LifecycleConfiguration>"
        assert b"MalformedXML" in ask(url, "PUT", body.encode()).data, content
    with refused("NoSuchLifecycleConfiguration"):
        s3.get_bucket_lifecycle_configuration(Bucket=bucket)


def test_rules_read_back_as_terraform_put_them(s3, bucket):
    forms = [
        {"Prefix": "a"},
        {"Prefix": ""},
        {"Filter": {}},
        {"Filter": {"Prefix": ""}},
        {"Filter": {"And": {"Prefix": "a"}}},
    ]
    rules = [
        {"ID": str(9 - index), "Status": "Enabled", "Expiration": {"Days": 9}, **own} for index, own in enumerate(forms)
    ]
    name = "TransitionDefaultMinimumObjectSize"
    for given, expected in [
        ({name: "varies_by_storage_class"}, "varies_by_storage_class"),
        ({}, "all_storage_classes_128K"),
    ]:
        put = s3.put_bucket_lifecycle_configuration(Bucket=bucket, LifecycleConfiguration={"Rules": rules}, **given)
        back = s3.get_bucket_lifecycle_configuration(Bucket=bucket)
        assert (put[name], back[name], back["Rules"]) == (expected, expected, rules)
    s3.delete_bucket_lifecycle(Bucket=bucket)


def test_every_rule_that_reaches_a_bucket_is_shown_and_can_be_put_back(s3, bucket, restripe):
    audit = f"{bucket}-audit"
    s3.create_bucket(Bucket=audit)
    restripe.run(f"lifecycle set shared --prefix {bucket} --all-matches --expire-after 36h")
    restripe.run(f"lifecycle set own --prefix {audit}/a --after 90m --to 8+2 --after 2h --to 12+3 --expire-after 3h")
    before, shown = restripe.run("lifecycle"), s3.get_bucket_lifecycle_configuration(Bucket=audit)["Rules"]
    assert shown[1] == {"ID": "shared", "Status": "Enabled", "Filter": {"Prefix": ""}, "Expiration": {"Days": 2}}
    s3.put_bucket_lifecycle_configuration(Bucket=audit, LifecycleConfiguration={"Rules": shown})
    assert restripe.run("lifecycle") == before

    # Each of these would seem to stop the shared rule.
    for rules in [shown[:1], [shown[0], {**shown[1], "Status": "Disabled"}]]:
        with refused("InvalidRequest"):
            s3.put_bucket_lifecycle_configuration(Bucket=audit, LifecycleConfiguration={"Rules": rules})
    with refused("InvalidRequest"):
        s3.delete_bucket_lifecycle(Bucket=audit)
    assert restripe.run("lifecycle") == before
    restripe.run("lifecycle rm shared")
    s3.delete_bucket_lifecycle(Bucket=audit)


def test_replacing_metadata_renews_the_time_and_a_change_of_class_does_not(s3, bucket, restripe):
    def copy(**more):
        s3.copy_object(Bucket=bucket, Key="x", CopySource=f"{bucket}/x", **more)
        return restripe.run(f"stat {bucket}/x")["modified_ms"]

    etag = s3.put_object(Bucket=bucket, Key="x", Body=data(MIB))["ETag"]
    first, shards = restripe.run(f"stat {bucket}/x")["modified_ms"], restripe.shard_files()
    assert first < copy(MetadataDirective="REPLACE") < (last := copy(MetadataDirective="REPLACE"))
    assert restripe.shard_files() <= shards and s3.head_object(Bucket=bucket, Key="x")["ETag"] == etag
    assert copy(StorageClass="STANDARD_IA") == last
