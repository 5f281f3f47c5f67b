use hyper::HeaderMap;
use restripe_model::{AccessKey, Attributes, Bucket, BucketSetting, Right, Secret, tags::Tags};
use restripe_proto::v1::PublicAccessBlock;
use serde_json::{Value, json};

use super::{Action::*, Verdict::*, *};

fn key(places: &[(&str, Right)]) -> AccessKey {
    let rights = places.iter().map(|&(place, right)| (place.to_owned(), right)).collect();
    AccessKey {
        name: "ann".into(),
        id: "ID".into(),
        secret: Secret::Plain("".into()),
        rights,
        created_ms: 0,
        expires_ms: None,
    }
}

/// It allows anyone to get any object, but for `fields`. A null takes a field out.
fn statement(fields: Value) -> Value {
    let mut own =
        json!({"Effect": "Allow", "Principal": "*", "Action": "s3:GetObject", "Resource": "arn:aws:s3:::box/*"});
    own.as_object_mut().unwrap().extend(fields.as_object().unwrap().clone());
    own.as_object_mut().unwrap().retain(|_, value| !value.is_null());
    own
}

fn text(statements: &[Value]) -> String {
    json!({"Version": "2012-10-17", "Statement": Vec::from_iter(statements.iter().cloned().map(statement))}).to_string()
}

fn rules(statements: &[Value]) -> Rules {
    Policy::parse(&text(statements), "box").map(drop).unwrap();
    Rules::of(Bucket::named("box").with(BucketSetting::Policy(text(statements))).unwrap())
}

static NOTHING: Attributes = Attributes::new();

fn on(action: Action, key: &str) -> Ask<'_> {
    Ask {
        object: Some(&NOTHING),
        new_tags: Some(&NOTHING),
        ..Ask::new(action, Right::Write, "box", Reach::Object(key))
    }
}

fn listing(prefix: &str) -> Ask<'_> {
    Ask::new(ListBucket, Right::Read, "box", Reach::Listing { prefix, delimiter: None })
}

fn verdict(who: Who<'_>, ask: Ask<'_>, rules: &Rules) -> Verdict {
    decide(who, &ask, &Context { address: "10.1.2.3".parse().unwrap(), is_secure: false, referer: None }, rules)
}

#[test]
fn a_folder_reaches_no_further_than_its_slash() {
    let (ann, none) = (
        key(&[("box/a/", Right::Write), ("box/b/c/", Right::Read), ("box2", Right::Write)]),
        Rules::of(Bucket::default()),
    );
    let may = |ask| verdict(Who::Key(&ann), ask, &none) == Yes;
    assert_eq!(
        ["a/", "a/x/y", "a", "ab/", "b/c/x", "x/a/", "/a/"].map(|key| may(on(PutObject, key))),
        [true, true, false, false, false, false, false]
    );
    assert_eq!(
        ["a/", "a/x", "b/c/", "", "a", "b/"].map(|prefix| may(listing(prefix))),
        [true, true, true, false, false, false]
    );
    assert!(may(Ask::new(GetBucketLocation, Right::Read, "box", Reach::Anywhere)));
    assert!(!may(Ask::new(GetBucketLocation, Right::Read, "bo", Reach::Anywhere)));
    assert!(!may(Ask::new(GetBucketTagging, Right::Read, "box", Reach::Bucket)));
}

#[test]
fn a_deny_beats_every_yes_but_cannot_lock_the_owner_out_of_the_policy() {
    let (ann, mut public) = (key(&[("box", Right::Write)]), Attributes::new());
    set_public(&mut public, true);
    let (allow, deny) = (json!({}), json!({"Effect": "Deny", "Action": "s3:*", "Resource": "*"}));
    for rules in [rules(&[allow.clone(), deny.clone()]), rules(&[deny, allow])] {
        for who in [Who::Anonymous, Who::Owner, Who::Key(&ann)] {
            assert_eq!(verdict(who, Ask { object: Some(&public), ..on(GetObject, "x") }, &rules), Denied);
            let expected = if matches!(who, Who::Owner) { Yes } else { Denied };
            assert_eq!(verdict(who, Ask::new(PutBucketPolicy, Right::Write, "box", Reach::Bucket), &rules), expected);
        }
    }
    let unreadable = Rules::of(Bucket::named("box").with(BucketSetting::Policy("{".into())).unwrap());
    assert_eq!(verdict(Who::Key(&ann), on(GetObject, "x"), &unreadable), Denied);
}

#[test]
fn principals_name_whom_they_say() {
    let (ann, user) = (key(&[]), json!({"AWS": ["arn:aws:iam::123456789012:user/ann"]}));
    let root = json!({"AWS": "arn:aws:iam:::root"});
    for (fields, expected) in [
        (json!({"Principal": {"AWS": "*"}}), [Yes, Yes, Yes]),
        (json!({"Principal": user}), [NothingAllows, Yes, Yes]),
        (json!({"Principal": {"AWS": "ID"}}), [NothingAllows, Yes, Yes]),
        (json!({"Principal": {"AWS": "an*"}}), [NothingAllows, Yes, NothingAllows]),
        (json!({"Principal": root}), [NothingAllows, Yes, NothingAllows]),
        (json!({"Effect": "Deny", "Principal": root}), [NothingAllows, Denied, Denied]),
        (json!({"Effect": "Deny", "Principal": null, "NotPrincipal": root}), [Denied, Yes, Denied]),
        (json!({"Effect": "Deny", "Principal": null, "NotPrincipal": user}), [Denied, Denied, NothingAllows]),
    ] {
        let rules = rules(std::slice::from_ref(&fields));
        assert_eq!(
            [Who::Anonymous, Who::Owner, Who::Key(&ann)].map(|who| verdict(who, on(GetObject, "x"), &rules)),
            expected,
            "{fields}"
        );
    }
}

#[test]
fn no_wildcard_gets_past_a_lock_and_no_stranger_gets_at_the_policy() {
    let ann = key(&[("box", Right::Write)]);
    for (fields, expected) in [
        (json!({"Action": "*"}), NothingAllows),
        (json!({"Action": null, "NotAction": "s3:PutObject"}), NothingAllows),
        (json!({"Action": "s3:bypassgovernanceretention"}), Yes),
        (json!({"Action": "s3:B*", "Effect": "Deny"}), Denied),
    ] {
        assert_eq!(verdict(Who::Key(&ann), on(BypassGovernanceRetention, "x"), &rules(&[fields])), expected);
    }
    let ask = Ask::new(PutBucketPolicy, Right::Write, "box", Reach::Bucket);
    assert_eq!(verdict(Who::Anonymous, ask, &rules(&[json!({"Action": "*", "Resource": "*"})])), NothingAllows);
}

#[test]
fn conditions_hold_as_in_s3_where_their_key_has_one_value_none_or_several() {
    let headers = HeaderMap::from_iter([(ACL_HEADER.parse().unwrap(), "private".parse().unwrap())]);
    let tags = Tags::from([("a".into(), "1".into()), ("b".into(), "2".into())]);
    let (acl, absent, names) = ("s3:x-amz-acl", "s3:x-amz-server-side-encryption", "s3:RequestObjectTagKeys");
    for (operator, key, values, holds) in [
        ("StringEquals", acl, json!(["x", "private"]), true),
        ("StringEquals", acl, json!("Private"), false),
        ("StringEqualsIgnoreCase", "S3:X-Amz-Acl", json!("Private"), true),
        ("StringNotEquals", acl, json!(["x", "private"]), false),
        ("StringLike", acl, json!("p?iv*"), true),
        ("StringNotLike", acl, json!("public*"), true),
        ("StringLike", absent, json!("*"), false),
        ("StringNotEquals", absent, json!("AES256"), true),
        ("StringEqualsIfExists", absent, json!("AES256"), true),
        ("StringEqualsIfExists", acl, json!("x"), false),
        ("Null", absent, json!(true), true),
        ("Null", acl, json!("true"), false),
        ("Null", acl, json!("false"), true),
        ("Null", absent, json!("false"), false),
        ("Bool", "aws:SecureTransport", json!(false), true),
        ("IpAddress", "aws:SourceIp", json!(["::1", "10.0.0.0/8"]), true),
        ("IpAddress", "aws:SourceIp", json!("::ffff:10.1.2.0/120"), true),
        ("NotIpAddress", "aws:SourceIp", json!("10.1.2.3"), false),
        ("StringEquals", "s3:RequestObjectTag/a", json!("1"), true),
        ("StringEquals", "s3:RequestObjectTag/A", json!("1"), false),
        ("ForAllValues:StringEquals", names, json!("a"), false),
        ("ForAllValues:StringEquals", names, json!(["a", "b", "c"]), true),
        ("ForAllValues:StringEquals", absent, json!("a"), true),
        ("ForAnyValue:StringNotEquals", names, json!("a"), true),
        ("ForAnyValue:StringNotEquals", absent, json!("a"), false),
    ] {
        let rules = rules(&[json!({"Action": "s3:PutObject", "Condition": {operator: {key: values}}})]);
        let ask = Ask { headers: Some(&headers), new_tags: Some(&tags), ..on(PutObject, "x") };
        assert_eq!(verdict(Who::Anonymous, ask, &rules) == Yes, holds, "{operator} {key} {values}");
    }
}

#[test]
fn a_header_meets_no_condition_for_an_action_that_ignores_it() {
    let headers = HeaderMap::from_iter([(ACL_HEADER.parse().unwrap(), "private".parse().unwrap())]);
    let rules = rules(&[json!({"Action": "s3:*", "Condition": {"StringEquals": {"s3:x-amz-acl": "private"}}})]);
    let verdicts = [PutObject, GetObject]
        .map(|action| verdict(Who::Anonymous, Ask { headers: Some(&headers), ..on(action, "x") }, &rules));
    assert_eq!(verdicts, [Yes, NothingAllows]);
}

#[test]
fn the_block_holds_back_what_is_public_and_nothing_else() {
    for (condition, is_public) in [
        (json!({}), true),
        (json!({"Bool": {"aws:SecureTransport": "false"}}), true),
        (json!({"IpAddress": {"aws:SourceIp": "0.0.0.0/1"}}), true),
        (json!({"NotIpAddress": {"aws:SourceIp": "192.0.2.1"}}), true),
        (json!({"IpAddress": {"aws:SourceIp": "10.0.0.0/8"}}), false),
    ] {
        let block = PublicAccessBlock { restricts_policies: true, ..Default::default() };
        let rules = Rules::of(
            rules(&[json!({"Condition": condition})]).bucket.with(BucketSetting::Block(Some(block))).unwrap(),
        );
        assert_eq!(verdict(Who::Anonymous, on(GetObject, "x"), &rules) == NothingAllows, is_public, "{condition}");
    }
}

#[test]
fn whatever_would_not_be_evaluated_is_refused_by_name() {
    let condition = |operator: &str, key: &str, value: &str| json!({"Condition": {operator: {key: value}}});
    let by_tag = json!({"StringEquals": {"s3:ExistingObjectTag/a": "1"}});
    for (fields, cause) in [
        (json!({"Effect": "allow"}), "Effect"),
        (json!({"Conditions": {}}), "Conditions"),
        (json!({"Principal": null}), "Principal"),
        (json!({"NotPrincipal": "*"}), "NotPrincipal"),
        (json!({"Principal": null, "NotPrincipal": "*"}), "only with Deny"),
        (json!({"Principal": {"Service": "x"}}), "Service"),
        (json!({"Principal": {"AWS": "arn:aws:iam::1:role/x"}}), "role/x"),
        (json!({"Action": []}), "Action"),
        (json!({"Action": ["s3:GetObject", "s3:GetObjects"]}), "GetObjects"),
        (json!({"Action": "kms:*"}), "kms"),
        (json!({"Resource": "arn:aws:s3:::box2/*"}), "box2"),
        (json!({"Resource": "arn:aws:s3:::box"}), "do not apply"),
        (json!({"Action": "s3:ListBucket"}), "do not apply"),
        (json!({"Resource": "arn:aws:s3:::box/${aws:username}/*"}), "variables"),
        (condition("StringEquals", "aws:SourceVpce", "x"), "SourceVpce"),
        (condition("StringLike", "aws:Referer", &format!("*{}*", "?".repeat(129))), "128 bytes"),
        (condition("ArnLike", "aws:Referer", "x"), "ArnLike"),
        (condition("ForSome:StringLike", "aws:Referer", "x"), "ForSome"),
        (condition("IpAddress", "aws:SourceIp", "10.0.0.0/33"), "/33"),
        (condition("StringEquals", "aws:SourceIp", "10.0.0.0/8"), "cannot test"),
        (condition("Bool", "aws:SecureTransport", "no"), "cannot test"),
        (condition("StringLike", "s3:prefix", "a/*"), "never evaluated"),
        (json!({"Action": ["s3:GetObject", "s3:DeleteObject"], "Condition": by_tag}), "never evaluated"),
    ] {
        let problem = Policy::parse(&text(std::slice::from_ref(&fields)), "box").err().unwrap_or_default();
        assert!(problem.contains(cause), "{fields}: {problem}");
    }
    let twice = text(&[json!({})]).replace(r#""Effect""#, r#""Effect":"Deny","Effect""#);
    assert!(Policy::parse(&twice, "box").err().unwrap().contains("twice"));
}
