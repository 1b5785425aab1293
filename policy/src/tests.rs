//! Policies from their text to a verdict.

use binom_proto::v1::{Acl, PublicAccessBlock, Rules};
use serde_json::{Value, json};

use crate::Verdict::{Allowed, Denied, Depends, NotAllowed};
use crate::rules::{make_private, settle};
use crate::*;

const OBJECTS: &str = "arn:aws:s3:::box/*";
const NO_TAGS: &Tags = &Tags::new();

/// A statement that lets anyone get objects, with some members changed, or removed by `null`.
fn statement(changes: Value) -> Value {
    let mut statement = json!({ "Effect": "Allow", "Principal": "*", "Action": "s3:GetObject", "Resource": OBJECTS });
    let members = statement.as_object_mut().unwrap();
    members.extend(changes.as_object().unwrap().clone());
    members.retain(|_, value| !value.is_null());
    statement
}

fn rules(statements: &[Value]) -> Rules {
    let statements = Vec::from_iter(statements.iter().cloned().map(statement));
    let policy = json!({ "Version": "2012-10-17", "Statement": statements }).to_string();
    Rules { policy, ..Rules::default() }
}

fn bucket(statements: &[Value]) -> Bucket {
    let bucket = Bucket::new("box", Some("root"), &rules(statements));
    assert!(bucket.fault().is_none(), "{:?}", bucket.fault());
    bucket
}

fn key(name: &str, read: &str, write: &str) -> Caller {
    Caller::new(name, &[read.to_owned()], &[write.to_owned()], None)
}

fn request(action: &'static str, right: Right) -> Request<'static> {
    Request {
        action,
        right,
        key: actions::is_on_objects(action).then_some("a/b"),
        version: Version::Absent,
        acl: Acl::Unspecified,
        tags: Some(NO_TAGS),
        http: &|_| Fact::Values(Vec::new()),
    }
}

fn get() -> Request<'static> {
    request("GetObject", Right::Read)
}

#[test]
fn a_deny_overrides_every_allow_and_silence_allows_nothing() {
    let (admin, ann) = (key("admin", "*", "*"), key("ann", "other", "other"));
    let deny = |changes: Value| {
        let mut changes = changes;
        changes["Effect"] = "Deny".into();
        bucket(&[json!({}), changes])
    };
    for (bucket, expected) in [
        (Bucket::new("box", None, &Rules::default()), [NotAllowed, NotAllowed, Allowed]),
        (bucket(&[json!({})]), [Allowed; 3]),
        (
            bucket(&[json!({ "Principal": { "AWS": "arn:aws:iam::1:user/ann" } })]),
            [NotAllowed, Allowed, Allowed],
        ),
        (
            bucket(&[json!({ "Resource": "arn:aws:s3:::box/b*" })]),
            [NotAllowed, NotAllowed, Allowed],
        ),
        (deny(json!({ "Action": "S3:get*" })), [Denied; 3]),
        (deny(json!({ "Principal": { "AWS": ["admin"] } })), [Allowed, Allowed, Denied]),
        (
            deny(json!({ "Principal": null, "NotPrincipal": { "AWS": "ann" } })),
            [Denied, Allowed, Denied],
        ),
        (deny(json!({ "Action": null, "NotAction": "s3:GetObject" })), [Allowed; 3]),
        (deny(json!({ "Action": null, "NotAction": "s3:PutObject" })), [Denied; 3]),
        (deny(json!({ "Resource": null, "NotResource": "arn:aws:s3:::box/a/?" })), [Allowed; 3]),
        (deny(json!({ "Resource": null, "NotResource": "arn:aws:s3:::box/A/*" })), [Denied; 3]),
        (Bucket::new("box", None, &Rules { policy: "{".into(), ..Rules::default() }), [Denied; 3]),
    ] {
        let verdicts =
            [None, Some(&ann), Some(&admin)].map(|caller| decide(caller, &bucket, get()));
        assert_eq!(verdicts, expected, "{bucket:?}");
    }
}

#[test]
fn operators_treat_absent_and_several_values_as_s3_does() {
    // Whether the condition holds for no value, for "a", for "b", and for both.
    for (operator, value, expected) in [
        ("StringEquals", "a", [false, true, false, true]),
        ("StringEquals", "?", [false; 4]),
        ("StringLike", "?", [false, true, true, true]),
        ("StringEqualsIgnoreCase", "A", [false, true, false, true]),
        ("StringNotEquals", "a", [true, false, true, false]),
        ("StringEqualsIfExists", "a", [true, true, false, true]),
        ("ForAllValues:StringEquals", "a", [true, true, false, false]),
        ("ForAnyValue:StringNotEquals", "a", [false, false, true, true]),
        ("Null", "true", [true, false, false, false]),
    ] {
        let condition = json!({ operator: { "s3:RequestObjectTagKeys": value } });
        let bucket = bucket(&[json!({ "Action": "s3:PutObject", "Condition": condition })]);
        let verdicts = ["", "a", "b", "ab"].map(|keys| {
            let tags = Tags::from_iter(keys.chars().map(|key| (key.into(), String::new())));
            let put = Request { tags: Some(&tags), ..request("PutObject", Right::Write) };
            decide(None, &bucket, put) == Allowed
        });
        assert_eq!(verdicts, expected, "{operator} {value}");
    }
}

#[test]
fn addresses_times_and_booleans_are_compared_by_value() {
    for (operator, key, bound, yes, no) in [
        ("IpAddress", "aws:SourceIp", "10.1.2.3/16", "10.1.9.9", "10.2.0.0"),
        ("NotIpAddress", "AWS:SourceIP", "2001:db8::/32", "10.0.0.1", "2001:db8::1"),
        ("Bool", "aws:SecureTransport", "True", "true", "false"),
        ("DateLessThan", "aws:CurrentTime", "1970-01-02T00:00:00Z", "86399", "86400"),
        ("DateGreaterThanEquals", "aws:CurrentTime", "1970-01-02", "86400", "86399"),
        ("NumericNotEquals", "aws:EpochTime", "10", "9", "10"),
    ] {
        let bucket = bucket(&[json!({ "Condition": { operator: { key: bound } } })]);
        let verdict =
            |value| decide(None, &bucket, Request { http: &|_| Fact::of(Some(value)), ..get() });
        assert_eq!([verdict(yes), verdict(no)], [Allowed, NotAllowed], "{operator}");
    }
}

#[test]
fn a_key_is_absent_for_the_actions_that_do_not_have_it() {
    let condition = json!({ "StringEquals": { "s3:prefix": "p" } });
    let bucket = bucket(&[json!({ "Action": "s3:*", "Resource": "*", "Condition": condition })]);
    let verdict = |action| {
        let http = |_: &str| Fact::of(Some("p"));
        decide(None, &bucket, Request { http: &http, ..request(action, Right::Read) })
    };
    assert_eq!([verdict("ListBucket"), verdict("DeleteObject")], [Allowed, NotAllowed]);
}

#[test]
fn what_depends_on_the_version_waits_for_it() {
    let secret = json!({ "StringEquals": { "s3:ExistingObjectTag/Class": "secret" } });
    let bucket = bucket(&[json!({ "Effect": "Deny", "Condition": secret })]);
    let tags = Tags::from([("Class".into(), "secret".into())]);
    for (version, expected) in [
        (Version::Unknown, [Depends; 2]),
        (Version::Is(Acl::Unspecified, NO_TAGS), [NotAllowed, Allowed]),
        (Version::Is(Acl::AuthenticatedRead, NO_TAGS), [NotAllowed, Allowed]),
        (Version::Is(Acl::PublicRead, NO_TAGS), [Allowed; 2]),
        (Version::Is(Acl::PublicRead, &tags), [Denied; 2]),
    ] {
        let callers = [None, Some(&key("ann", "box", ""))];
        assert_eq!(callers.map(|it| decide(it, &bucket, Request { version, ..get() })), expected);
    }
}

#[test]
fn only_a_key_that_can_do_everything_or_is_named_may_set_a_public_acl() {
    let bucket = bucket(&[json!({ "Principal": { "AWS": "web" }, "Action": "s3:PutObjectAcl" })]);
    for action in ["PutObject", "PutObjectAcl"] {
        let public = Request { acl: Acl::PublicRead, ..request(action, Right::Write) };
        let callers = [
            key("a", "box", "box"),
            key("a", "box", "*"),
            key("a", "*", "*"),
            key("web", "", "box"),
        ];
        let verdicts = callers.map(|caller| decide(Some(&caller), &bucket, public));
        assert_eq!(verdicts, [NotAllowed, NotAllowed, Allowed, Allowed]);
    }
}

#[test]
fn a_policy_that_cannot_be_evaluated_or_means_nothing_is_refused() {
    let condition =
        |operator: &str, key: &str, value| json!({ "Condition": { operator: { key: value } } });
    for (changes, why) in [
        (json!({ "Effect": "allow" }), "Allow or Deny"),
        (json!({ "Conditions": {} }), "not known"),
        (json!({ "Principal": null }), "Principal is missing"),
        (json!({ "Principal": { "Service": "x" } }), "not known"),
        (json!({ "Principal": { "AWS": "an*" } }), "does not name a key"),
        (json!({ "Principal": null, "NotPrincipal": "*" }), "needs a Deny"),
        (json!({ "Action": "s3:GetObjects" }), "not an action"),
        (json!({ "Action": [] }), "empty"),
        (json!({ "NotAction": "*" }), "not both"),
        (json!({ "Resource": "box/*" }), "must begin"),
        (json!({ "Resource": "arn:aws:s3:::boxes/*" }), "not in this bucket"),
        (json!({ "Effect": "Deny", "Resource": "arn:aws:s3:::box" }), "denies nothing"),
        (json!({ "Effect": "Deny", "Action": "s3:ListBucket" }), "denies nothing"),
        (json!({ "Condition": { "StringEquals": {} } }), "empty"),
        (condition("StringMatches", "aws:Referer", "x"), "operator"),
        (condition("StringEquals", "aws:SourceVpc", "x"), "not supported"),
        (condition("StringEquals", "aws:SourceIp", "10.0.0.1"), "cannot be used"),
        (condition("StringEquals", "s3:prefix", "x"), "none of its actions"),
        (condition("IpAddress", "aws:SourceIp", "10.0.0.0/33"), "not an IP address"),
        (condition("DateLessThan", "aws:CurrentTime", "soon"), "not a time"),
        (condition("Bool", "aws:SecureTransport", "yes"), "neither"),
    ] {
        let refusal = Policy::of_bucket(&rules(&[changes]).policy, "box").unwrap_err().to_string();
        assert!(refusal.contains(why), "{refusal} is not about {why}");
    }
    let twice = rules(&[json!({})]).policy.replace("\"Effect\"", "\"Effect\":\"Deny\",\"Effect\"");
    assert!(Policy::of_bucket(&twice, "box").unwrap_err().to_string().contains("twice"));
}

#[test]
fn a_statement_is_public_unless_it_is_confined_to_names_or_a_narrow_range() {
    for (operator, key, value, is_public) in [
        ("IpAddress", "aws:SourceIp", "10.0.0.0/8", false),
        ("IpAddress", "aws:SourceIp", "0.0.0.0/1", true),
        ("NotIpAddress", "aws:SourceIp", "10.0.0.1", true),
        ("StringEquals", "aws:username", "ann", false),
        ("StringEqualsIfExists", "aws:username", "ann", true),
        ("StringLike", "aws:username", "*", true),
        ("StringLike", "aws:username", "?", true),
        ("StringEquals", "aws:Referer", "x", true),
    ] {
        let bucket = bucket(&[json!({ "Condition": { operator: { key: value } } })]);
        assert_eq!(bucket.is_public(), is_public, "{operator} {key} {value}");
    }
}

#[test]
fn making_a_bucket_private_closes_every_way_in() {
    let open =
        Rules { public_reads: true, acl: Acl::PublicReadWrite.into(), ..rules(&[json!({})]) };
    let open = settle("box", &Rules::default(), open).unwrap();
    let mut closed = open.clone();
    assert_eq!(make_private("box", &mut closed, 1).len(), 2);
    let closed = settle("box", &open, closed).unwrap();
    assert!(open.is_public && !closed.is_public && closed.policy == open.policy);
    for action in ["GetObject", "ListBucket", "PutObject"] {
        let version = Version::Is(Acl::PublicRead, NO_TAGS);
        let verdict = |rules| {
            let request = Request { version, ..request(action, Right::Read) };
            decide(None, &Bucket::new("box", None, rules), request)
        };
        assert_eq!([verdict(&open), verdict(&closed)], [Allowed, NotAllowed]);
    }
    let blocks =
        Some(PublicAccessBlock { block_public_policy: true, ..PublicAccessBlock::default() });
    assert!(settle("box", &Rules::default(), Rules { blocks, ..open }).is_err());
}
