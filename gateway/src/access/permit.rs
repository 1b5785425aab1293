//! All that is known of what one request asks for, and the decisions on it.

use std::sync::Arc;

use binom_client::{ObjectInfo, Parts};
use binom_policy::{Request, Right, Tags, Verdict, Version, decide, rules};
use binom_proto::v1::{Acl, ObjectAccess, ObjectLock, Ownership};
use http::header::IF_MATCH;
use http::{Extensions, HeaderMap, HeaderValue};
use s3s::{S3Error, S3Result, s3_error};

use super::grants::{self, Canned, FOR_BUCKET_OWNER};
use super::operations::Operation;
use super::{Requester, facts};
use crate::OWNER;
use crate::api::{lock_headers, metadata};
use crate::error::{self, OrS3};
use crate::query::Query;
use crate::rulebook::Ruled;
use crate::translate::{Sent, text};

/// It is in the extensions of every request that reaches its operation.
#[derive(Clone)]
pub struct Permit {
    pub who: Requester,
    pub(super) sent: Sent,
    pub(super) operation: &'static Operation,
    pub(super) key: Option<String>,
    pub(super) version: Option<String>,
    /// The ACL that it sets. Unless `acl_is_known`, one may yet come from its body or its upload.
    pub(super) acl: Option<Canned>,
    pub(super) acl_is_known: bool,
    /// The tags that it sets, once those are known.
    tags: Option<Tags>,
    /// The same for its lock.
    pub(super) lock: Option<ObjectLock>,
    /// The source of a copy, once that has been found.
    pub(super) source: Option<String>,
}

impl Permit {
    pub fn of(extensions: &Extensions) -> S3Result<&Self> {
        extensions.get().ok_or_else(|| s3_error!(InternalError))
    }

    /// Decides a request as far as its head allows. With `reads`, its method changes nothing.
    pub(super) fn grant(
        mut who: Requester,
        sent: Sent,
        query: &Query,
        operation: &'static Operation,
        key: Option<&str>,
        reads: bool,
    ) -> S3Result<Self> {
        match operation.name {
            "CreateBucket" if !who.bucket.stored.exists => {
                let mut stored = who.bucket.stored.clone();
                stored.owner = who.caller().map(|caller| caller.name.clone());
                who.bucket = Arc::new(Ruled::new(stored));
            }
            "ListBuckets" => {}
            _ => drop(who.bucket.stored.existing().or_s3()?),
        }
        if !reads && !who.may_change_anything() {
            return Err(who.refusal());
        }
        let version = query.get("versionId").map(str::to_owned);
        let overrides = query.pairs().any(|(name, _)| name.starts_with("response-"));
        let (key, tags) = (key.map(str::to_owned), Some(Tags::new()));
        let (acl, acl_is_known, lock, source) = (None, true, Some(ObjectLock::default()), None);
        let mut permit =
            Self { who, sent, operation, key, version, acl, acl_is_known, tags, lock, source };
        // Those who may not ask at all are not told what else is wrong.
        let malformed = permit.read_headers();
        match permit.verdict(Version::Unknown) {
            _ if operation.name == "DeleteObjects" => {}
            Verdict::Depends if operation.is_decided_twice => {}
            verdict => permit.obey(verdict)?,
        }
        if overrides && permit.who.signer.is_none() {
            return Err(s3_error!(InvalidRequest, "response- parameters need a signed request"));
        }
        permit.check_owner("x-amz-expected-bucket-owner")?;
        malformed.map(|()| permit)
    }

    fn read_headers(&mut self) -> S3Result<()> {
        let operation = self.operation;
        match operation.name {
            "PutObject" | "CreateMultipartUpload" => {
                self.tags = Some(metadata::tags_in(&self.sent.headers)?);
            }
            "CopyObject" | "PutObjectTagging" => self.tags = None,
            _ if operation.continues() => (self.tags, self.acl_is_known) = (None, false),
            _ => {}
        }
        match operation.name {
            "PutObjectRetention" | "PutObjectLegalHold" => self.lock = None,
            _ if operation.continues() => self.lock = None,
            _ if operation.starts_object() => {
                self.lock = Some(lock_headers::parse(&self.sent.headers)?)
            }
            _ => {}
        }
        if operation.takes_acl() {
            self.acl = grants::in_headers(&self.sent.headers, &self.owners())?;
            self.acl_is_known = self.acl.is_some() || !operation.name.ends_with("Acl");
        }
        Ok(())
    }

    /// The headers that it was sent with.
    pub fn headers(&self) -> &HeaderMap {
        &self.sent.headers
    }

    pub fn operation(&self) -> &'static str {
        self.operation.name
    }

    pub fn bucket(&self) -> &str {
        &self.who.bucket.stored.name
    }

    /// The key and the version that it names.
    pub fn target(&self) -> (&str, Option<&str>) {
        (self.key.as_deref().unwrap_or_default(), self.version.as_deref())
    }

    /// The ACL that it sets.
    pub fn acl(&self) -> Acl {
        self.acl.map(|canned| canned.acl).unwrap_or_default()
    }

    /// The names that a grant to the owner may have.
    pub fn owners(&self) -> Vec<&str> {
        let own = self.who.caller().map(|caller| &caller.name[..]);
        [OWNER, self.who.bucket.owner()].into_iter().chain(own).collect()
    }

    /// The first release called every bucket's owner [`OWNER`], so that is always taken.
    pub fn check_owner(&self, header: &str) -> S3Result<()> {
        match text(&self.sent.headers, header) {
            Some(expected) if ![OWNER, self.who.bucket.owner()].contains(&expected) => {
                Err(match self.who.has(Right::Either) {
                    true => s3_error!(AccessDenied, "the bucket's owner is not {expected}"),
                    // Otherwise a stranger could guess the name.
                    false => self.who.refusal(),
                })
            }
            _ => Ok(()),
        }
    }

    /// The same request, under other rules or aimed at another bucket.
    pub fn under(mut self, bucket: Arc<Ruled>) -> Self {
        self.who.bucket = bucket;
        self
    }

    /// Aims it at one key of a batch, or at a copy's source.
    pub fn aim(&mut self, key: &str, version: Option<&str>) {
        (self.key, self.version) = (Some(key.to_owned()), version.map(str::to_owned));
    }

    /// Each key of a batch has its own `If-Match`, and the request's counts for none.
    pub fn set_if_match(&mut self, etag: Option<&str>) {
        self.sent.headers.remove(IF_MATCH);
        let etag = etag.and_then(|etag| HeaderValue::try_from(etag).ok());
        self.sent.headers.extend(etag.map(|etag| (IF_MATCH, etag)));
    }

    /// What the same requester would need for another operation, which sets no ACL and no tags.
    pub fn for_operation(&self, name: &str) -> S3Result<Self> {
        let operation = Operation::named(name).ok_or_else(|| s3_error!(InternalError))?;
        let tags = Some(Tags::new());
        Ok(Self { operation, acl: None, acl_is_known: true, tags, ..self.clone() })
    }

    pub fn with_tags(self, tags: Tags) -> Self {
        Self { tags: Some(tags), ..self }
    }

    pub fn with_lock(self, lock: ObjectLock) -> Self {
        Self { lock: Some(lock), ..self }
    }

    /// With the ACL that its XML has, if it has any.
    pub fn with_listed_acl(self, listed: Option<Canned>) -> S3Result<Self> {
        match (self.acl, listed) {
            (Some(one), Some(other)) if one.acl != other.acl => {
                Err(s3_error!(InvalidRequest, "the headers and the body give different ACLs"))
            }
            (named, listed) => Ok(Self { acl: named.or(listed), acl_is_known: true, ..self }),
        }
    }

    /// With the source that a copy has found.
    pub fn with_source(self, source: &Self) -> Self {
        let (key, version) = source.target();
        let version = version.map(|id| format!("?versionId={id}")).unwrap_or_default();
        Self { source: Some(format!("{}/{key}{version}", source.bucket())), ..self }
    }

    fn verdict(&self, version: Version) -> Verdict {
        let (who, http) = (&self.who, &|name: &str| facts::of(self, name));
        let (right, acl) = (self.operation.right(&who.bucket.stored.rules), self.acl());
        let (key, tags) = (self.key.as_deref(), self.tags.as_ref());
        let verdicts = self.operation.actions(self.version.is_some()).map(|action| {
            let request = Request { action, right, key, version, acl, tags, http };
            decide(who.caller(), &who.bucket.access, request)
        });
        verdicts.max().unwrap_or(Verdict::NotAllowed)
    }

    fn obey(&self, verdict: Verdict) -> S3Result<()> {
        match (verdict, self.who.bucket.access.fault()) {
            (Verdict::Allowed, _) => Ok(()),
            (Verdict::Denied, Some(fault)) => {
                Err(s3_error!(AccessDenied, "the bucket's policy cannot be read: {fault}"))
            }
            // Whether a Deny applies may depend on an object that the caller must not learn of.
            (Verdict::Denied, None) if !self.operation.is_decided_twice => {
                Err(s3_error!(AccessDenied, "a policy denies this request"))
            }
            _ if self.acl().is_public() && self.who.has(Right::Write) => Err(s3_error!(
                AccessDenied,
                "a public ACL needs a key with every right, or a policy that allows it"
            )),
            _ => Err(self.who.refusal()),
        }
    }

    /// Refuses it unless it is allowed whatever the object may be.
    pub fn require(&self) -> S3Result<()> {
        self.obey(self.verdict(Version::Unknown))
    }

    /// Refuses it if no object could make it allowed.
    pub fn require_possible(&self) -> S3Result<()> {
        match self.verdict(Version::Unknown) {
            Verdict::Depends => Ok(()),
            verdict => self.obey(verdict),
        }
    }

    /// Refuses it unless it is allowed on this version.
    pub fn require_on(&self, info: &ObjectInfo) -> S3Result<()> {
        self.obey(self.verdict(Version::Is(info.access.acl(), &info.metadata.tags)))
    }

    /// Whether the same requester may get this version's tags.
    pub fn may_see_tags(&self, info: &ObjectInfo) -> bool {
        self.for_operation("GetObjectTagging").and_then(|it| it.require_on(info)).is_ok()
    }

    /// Refuses it unless it may add to an upload that was started with this ACL and these tags.
    /// The start's other headers are not kept, and were decided on then.
    pub fn require_in(self, upload: &Parts) -> S3Result<()> {
        let acl = Some(upload.access.acl()).filter(|acl| acl.is_public()).map(Canned::from);
        let permit = Self { acl, acl_is_known: acl.is_some(), ..self };
        let permit = permit.with_tags(upload.tags.clone());
        match permit.who.peer.address {
            Some(_) => permit.require_possible(),
            None => permit.require(),
        }
    }

    /// The answer when there is no such version: `absence` only for one who may know that.
    pub fn disclose(&self, absence: S3Error) -> S3Error {
        let may_list = || {
            let listing = self.for_operation("ListObjects");
            listing.is_ok_and(|listing| listing.lists_own_key())
        };
        let verdict = self.verdict(Version::Absent);
        let is_open = !self.operation.gets() || self.who.bucket.access.has_public_reads();
        match verdict {
            Verdict::Allowed if is_open => absence,
            Verdict::Allowed | Verdict::NotAllowed if may_list() => absence,
            _ => self.who.refusal(),
        }
    }

    /// Whether it may list the bucket with its key for a prefix.
    fn lists_own_key(&self) -> bool {
        let request = Request {
            action: "ListBucket",
            right: Right::Read,
            key: None,
            version: Version::Absent,
            acl: Acl::default(),
            tags: self.tags.as_ref(),
            http: &|name| facts::of(self, name),
        };
        decide(self.who.caller(), &self.who.bucket.access, request) == Verdict::Allowed
    }

    /// Refuses an ACL that the bucket's ownership controls or blocks rule out.
    pub fn check_acl(&self) -> S3Result<()> {
        let (stored, Some(Canned { acl, name })) = (&self.who.bucket.stored, self.acl) else {
            return Ok(());
        };
        // Many tools say `private` with every put, and the first release took that.
        let is_harmless =
            name == FOR_BUCKET_OWNER || (!acl.is_public() && self.who.has(Right::Write));
        if stored.rules.ownership() == Ownership::BucketOwnerEnforced && !is_harmless {
            return Err(s3_error!(AccessControlListNotSupported, "the bucket does not allow ACLs"));
        }
        if acl.is_public() {
            stored.require_level("a public ACL").or_s3()?;
        }
        rules::check_acl(&stored.rules, acl).map_err(error::refused)
    }

    /// The ACL and the owner of the object that it makes.
    pub fn access_of_new_object(&self) -> S3Result<ObjectAccess> {
        self.check_acl()?;
        let is_given_away = self.acl.is_some_and(|canned| canned.name == FOR_BUCKET_OWNER);
        let writer = match self.who.bucket.stored.rules.ownership() {
            Ownership::ObjectWriter => self.who.caller(),
            Ownership::BucketOwnerPreferred if !is_given_away => self.who.caller(),
            _ => None,
        };
        let owner = writer.map(|writer| writer.name.clone()).unwrap_or_default();
        Ok(ObjectAccess { acl: self.acl().into(), owner })
    }
}
