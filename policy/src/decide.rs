//! The decision on one request.
//!
//! As in S3, a request is refused unless something allows it, and any `Deny` overrides all that
//! does. A key's rights, its policy, the bucket's policy, `--public` and ACLs can each allow it.

use binom_proto::v1::{Acl, Rules};

use crate::keys::{Fact, Source, Tags};
use crate::policy::{ARN, Policy, Statement};
use crate::truth::{Truth, all, any, not};
use crate::{Malformed, Result};

/// The access key that signed a request.
#[derive(Debug)]
pub struct Caller {
    /// Its principal in policies.
    pub name: String,
    read: Vec<String>,
    write: Vec<String>,
    policy: Option<Result<Policy>>,
}

/// A bucket's rules, with its policy parsed.
#[derive(Debug)]
pub struct Bucket {
    name: String,
    owner: Option<String>,
    public_reads: bool,
    acl: Acl,
    honours_acls: bool,
    restricted: bool,
    policy_binds_owner: bool,
    policy: Option<Result<Policy>>,
}

/// Which of a key's rights to a bucket allow a request.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Right {
    /// `--read`.
    Read,
    /// `--write`.
    Write,
    /// Either of them.
    Either,
    /// Both, to every bucket. It is for what could open a bucket to others.
    Everything,
    /// Any key that has rights, and not a policy.
    Any,
}

/// The version that a request is aimed at.
#[derive(Clone, Copy, Debug)]
pub enum Version<'a> {
    /// It has not been opened yet.
    Unknown,
    /// There is none, or the action does not look at it.
    Absent,
    /// It has this ACL and these tags.
    Is(Acl, &'a Tags),
}

/// What a caller asks for.
#[derive(Clone, Copy)]
pub struct Request<'a> {
    /// S3's name for it, without `s3:`.
    pub action: &'static str,
    /// The right that allows it.
    pub right: Right,
    /// The object's key, for an action on one.
    pub key: Option<&'a str>,
    /// That key's version.
    pub version: Version<'a>,
    /// The ACL that it would set.
    pub acl: Acl,
    /// The tags that it would set, or `None` if those are not known yet.
    pub tags: Option<&'a Tags>,
    /// The condition keys that come from HTTP, by their names in lower case.
    pub http: &'a dyn Fn(&str) -> Fact,
}

/// The answer to a [`Request`]. Of several that must all allow it, the greatest counts.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Verdict {
    /// It may be done.
    Allowed,
    /// It must be decided again once all is known.
    Depends,
    /// Nothing allows it.
    NotAllowed,
    /// A `Deny` forbids it.
    Denied,
}

/// Whether `caller`, or with `None` an unsigned request, may do this to the bucket.
pub fn decide(caller: Option<&Caller>, bucket: &Bucket, mut request: Request) -> Verdict {
    if request.action == "PutObject" {
        request.version = Version::Absent;
    }
    let case =
        |action, right| Case { caller, bucket, request: Request { action, right, ..request } };
    let own = case(request.action, request.right);
    let (mut allowed, mut denied) = (own.allowed(), own.denied());
    if request.acl.is_public() {
        let opening = case(
            match request.action {
                "PutObject" => "PutObjectAcl",
                "CreateBucket" => "PutBucketAcl",
                other => other,
            },
            Right::Everything,
        );
        // Whoever may write to a bucket by its ACL chooses the ACL of what they write.
        let by_acl = request.action == "PutObject" && bucket.acl_allows("PutObject", caller);
        allowed = all([allowed, any([opening.allowed(), Some(by_acl)])]);
        denied = any([denied, opening.denied()]);
    }
    if request.action == "PutObject" {
        let has_tags = request.tags.map(|tags| !tags.is_empty());
        denied = any([denied, all([has_tags, case("PutObjectTagging", Right::Write).denied()])]);
    }
    match (denied, all([allowed, not(denied)])) {
        (Some(true), _) => Verdict::Denied,
        (_, Some(true)) => Verdict::Allowed,
        (_, Some(false)) => Verdict::NotAllowed,
        (_, None) => Verdict::Depends,
    }
}

/// One action that a request needs.
struct Case<'a> {
    caller: Option<&'a Caller>,
    bucket: &'a Bucket,
    request: Request<'a>,
}

impl Case<'_> {
    fn name(&self) -> Option<&str> {
        self.caller.map(|caller| &caller.name[..])
    }

    fn key_policy(&self) -> Option<&Result<Policy>> {
        self.caller?.policy.as_ref()
    }

    fn allowed(&self) -> Truth {
        let Self { caller, bucket, request: Request { action, right, version, .. } } = *self;
        if caller.is_some_and(|caller| caller.has(right, &bucket.name))
            || (action == "GetObject" && bucket.has_public_reads())
            || bucket.acl_allows(action, caller)
        {
            return Some(true);
        }
        let by_object = match version {
            _ if !bucket.honours_acls || !matches!(action, "GetObject" | "GetObjectVersion") => {
                Some(false)
            }
            Version::Unknown => None,
            Version::Absent => Some(false),
            Version::Is(acl, _) => Some(reads(acl, caller)),
        };
        let unblocked = |it: &Statement| it.allows && !(it.is_public && bucket.restricted);
        any([
            by_object,
            self.applies(self.key_policy(), &|statement| statement.allows),
            self.applies(bucket.policy.as_ref(), &unblocked),
        ])
    }

    fn denied(&self) -> Truth {
        let is_exempt = self.request.action.ends_with("BucketPolicy")
            && !self.bucket.policy_binds_owner
            && self.name().is_some_and(|name| self.bucket.owner.as_deref() == Some(name));
        let policies = [self.key_policy(), self.bucket.policy.as_ref().filter(|_| !is_exempt)];
        // A policy that cannot be read may have had any Deny in it.
        any(policies.map(|policy| match policy {
            Some(Err(_)) => Some(true),
            _ => self.applies(policy, &|statement| !statement.allows),
        }))
    }

    /// Whether any of the chosen statements of a policy applies.
    fn applies(
        &self,
        policy: Option<&Result<Policy>>,
        chosen: &dyn Fn(&Statement) -> bool,
    ) -> Truth {
        let Some(Ok(Policy(statements))) = policy else { return Some(false) };
        let (name, action) = (self.name(), self.request.action);
        let resource = match self.request.key {
            Some(key) => format!("{ARN}{}/{key}", self.bucket.name),
            None => format!("{ARN}{}", self.bucket.name),
        };
        let is_about = |it: &&Statement| {
            chosen(it)
                && it.is_for(name)
                && it.actions.contains(&action)
                && it.covers(&resource, name)
        };
        any(statements.iter().filter(is_about).map(|statement| {
            all(statement.conditions.iter().map(|condition| match condition.key.is_for(action) {
                true => condition.holds(self.fact(&condition.key.source), name),
                false => condition.holds(Fact::Values(Vec::new()), name),
            }))
        }))
    }

    fn fact(&self, source: &Source) -> Fact {
        let Request { version, tags, http, .. } = self.request;
        match (source, version, tags) {
            (Source::Http(name), ..) => http(name),
            (Source::CallerName, ..) => Fact::of(self.name()),
            (Source::BucketOwner, ..) => Fact::of(self.bucket.owner.as_ref()),
            (Source::ExistingTag(key), Version::Is(_, tags), _) => Fact::of(tags.get(key)),
            (Source::ExistingTag(_), Version::Absent, _) => Fact::Values(Vec::new()),
            (Source::RequestTag(key), _, Some(tags)) => Fact::of(tags.get(key)),
            (Source::RequestTagKeys, _, Some(tags)) => Fact::Values(tags.keys().cloned().collect()),
            _ => Fact::Unknown,
        }
    }
}

fn reads(acl: Acl, caller: Option<&Caller>) -> bool {
    acl.is_public() && (acl != Acl::AuthenticatedRead || caller.is_some())
}

impl Caller {
    /// A key with rights to these buckets, or with a policy.
    pub fn new(name: &str, read: &[String], write: &[String], policy: Option<&str>) -> Self {
        let policy = policy.map(Policy::of_key);
        Self { name: name.to_owned(), read: read.to_vec(), write: write.to_vec(), policy }
    }

    /// Whether it has this right, leaving policies aside.
    pub fn has(&self, right: Right, bucket: &str) -> bool {
        let among =
            |names: &[String], bucket| names.iter().any(|name| name == "*" || name == bucket);
        match right {
            Right::Read => among(&self.read, bucket),
            Right::Write => among(&self.write, bucket),
            Right::Either => among(&self.read, bucket) || among(&self.write, bucket),
            Right::Everything => among(&self.read, "*") && among(&self.write, "*"),
            Right::Any => self.policy.is_none(),
        }
    }

    /// Whether a listing of buckets shows it this one.
    pub fn sees(&self, bucket: &str, owner: Option<&str>) -> bool {
        let request = Request {
            action: "ListBucket",
            right: Right::Either,
            key: None,
            version: Version::Absent,
            acl: Acl::default(),
            tags: None,
            http: &|_| Fact::Unknown,
        };
        let verdict = decide(Some(self), &Bucket::new(bucket, owner, &Rules::default()), request);
        matches!(verdict, Verdict::Allowed | Verdict::Depends)
    }
}

impl Bucket {
    /// `owner` is the name of the key that made it.
    pub fn new(name: &str, owner: Option<&str>, rules: &Rules) -> Self {
        Self {
            name: name.to_owned(),
            owner: owner.map(str::to_owned),
            public_reads: rules.public_reads,
            acl: rules.acl(),
            honours_acls: !rules.ignores_acls(),
            restricted: rules.blocks.is_some_and(|blocks| blocks.restrict_public_buckets),
            policy_binds_owner: rules.policy_binds_owner,
            policy: (!rules.policy.is_empty()).then(|| Policy::of_bucket(&rules.policy, name)),
        }
    }

    /// Whether `--public` is in force.
    pub fn has_public_reads(&self) -> bool {
        self.public_reads && !self.restricted
    }

    /// Whether its policy is public, blocked or not.
    pub fn has_public_policy(&self) -> bool {
        matches!(&self.policy, Some(Ok(policy)) if policy.is_public())
    }

    /// Whether anything but an object's own ACL lets the public in.
    pub fn is_public(&self) -> bool {
        self.has_public_reads()
            || (self.has_public_policy() && !self.restricted)
            || (self.acl.is_public() && self.honours_acls)
    }

    /// Why its policy cannot be read, which forbids everything.
    pub fn fault(&self) -> Option<&Malformed> {
        self.policy.as_ref()?.as_ref().err()
    }

    /// False only if [`decide`] would let this caller change nothing here.
    pub fn may_be_changed_by(&self, caller: Option<&Caller>) -> bool {
        let lets_change = |statement: &Statement| {
            let changes = |action: &&str| !action.starts_with("Get") && !action.starts_with("List");
            statement.allows
                && statement.is_for(caller.map(|caller| &caller.name[..]))
                && statement.actions.iter().any(changes)
        };
        caller.is_some_and(|it| it.policy.is_some() || it.has(Right::Write, &self.name))
            || self.acl_allows("PutObject", caller)
            || matches!(&self.policy, Some(Ok(policy)) if policy.0.iter().any(lets_change))
    }

    fn acl_allows(&self, action: &str, caller: Option<&Caller>) -> bool {
        match action {
            _ if !self.honours_acls => false,
            "ListBucket" | "ListBucketVersions" | "ListBucketMultipartUploads" => {
                reads(self.acl, caller)
            }
            "PutObject" | "DeleteObject" | "AbortMultipartUpload" | "ListMultipartUploadParts" => {
                self.acl == Acl::PublicReadWrite
            }
            _ => false,
        }
    }
}
