//! Whether a request may do what it asks.
//!
//! The decision itself is [`binom_policy::decide`]. This module gathers what that needs: from
//! [`operations`] the action, from [`grants`] the ACL that is asked for, and from [`facts`] the
//! values of condition keys. They are kept in a [`Permit`].
//!
//! Every request is decided here once it has been routed. For some the answer depends on what is not
//! known yet: the version that will be opened, a copy's source, or the XML in the body. Those go on
//! to their operation, which completes the permit and has it decided again before it does anything.

mod facts;
pub mod grants;
mod operations;
mod permit;

use std::net::IpAddr;
use std::sync::Arc;

use binom_policy::Right;
use http::Method;
use s3s::access::{S3Access, S3AccessContext};
use s3s::auth::{S3Auth, SecretKey};
use s3s::{S3Error, S3Result, s3_error};

use crate::auth::Signer;
use crate::query::Query;
use crate::rulebook::Ruled;
use crate::translate::Sent;
use crate::unsupported;
use operations::Operation;
pub use permit::Permit;

/// Where a request comes from.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Peer {
    /// `None` if a proxy has named something that is no address.
    pub address: Option<IpAddr>,
    /// It used TLS.
    pub is_secure: bool,
}

/// Who asks, and of which bucket. It must be in the extensions of every request that s3s is given.
#[derive(Clone)]
pub struct Requester {
    /// `None` if the request is not signed.
    pub signer: Option<Signer>,
    pub peer: Peer,
    pub bucket: Arc<Ruled>,
}

impl Requester {
    pub fn caller(&self) -> Option<&binom_policy::Caller> {
        self.signer.as_ref().map(|signer| &signer.key.caller)
    }

    /// Without this, its body is not even read.
    pub fn may_change_anything(&self) -> bool {
        self.bucket.access.may_be_changed_by(self.caller())
    }

    /// Whether its key has this right to the bucket, leaving policies aside.
    pub fn has(&self, right: Right) -> bool {
        self.caller().is_some_and(|caller| caller.has(right, &self.bucket.stored.name))
    }

    fn refusal(&self) -> S3Error {
        match self.signer {
            Some(_) => s3_error!(AccessDenied, "the access key has no such right to this bucket"),
            None => s3_error!(AccessDenied, "the request is not signed"),
        }
    }
}

/// The check that s3s makes after it has routed a request, and before it calls the operation.
pub struct Rights;

/// s3s checks access only if it has been given an `S3Auth`. This one is never asked, because
/// signatures are verified and removed before s3s sees a request.
#[async_trait::async_trait]
impl S3Auth for Rights {
    async fn get_secret_key(&self, _: &str) -> S3Result<SecretKey> {
        Err(s3_error!(AccessDenied))
    }
}

#[async_trait::async_trait]
impl S3Access for Rights {
    async fn check(&self, request: &mut S3AccessContext<'_>) -> S3Result<()> {
        let extensions = request.extensions_mut();
        let both = extensions.remove::<Requester>().zip(extensions.get::<Sent>().cloned());
        let (who, sent) = both.ok_or_else(|| s3_error!(InternalError))?;
        let (path, name) = (request.s3_path(), request.s3_op().name());
        if path.get_bucket_name().unwrap_or_default() != who.bucket.stored.name {
            return Err(s3_error!(InvalidURI, "it is not clear which bucket is meant"));
        }
        let reads = [Method::GET, Method::HEAD].contains(request.method());
        let uri = sent.uri.clone();
        let permit = admit(who, sent, &Query::of(&uri), name, path.get_object_key(), reads)?;
        request.extensions_mut().insert(permit);
        Ok(())
    }
}

/// Decides a request for the operation of this name. With `reads`, its method changes nothing.
pub fn admit(
    who: Requester,
    sent: Sent,
    query: &Query,
    name: &str,
    key: Option<&str>,
    reads: bool,
) -> S3Result<Permit> {
    let Some(operation) = Operation::named(name) else {
        let has_policy = who.caller().is_some() && !who.has(Right::Any);
        return Err(match has_policy || who.has(if reads { Right::Read } else { Right::Write }) {
            true => s3_error!(NotImplemented, "{name} is not implemented"),
            false => who.refusal(),
        });
    };
    let permit = Permit::grant(who, sent, query, operation, key, reads)?;
    unsupported::refuse_headers(&permit.sent.headers)?;
    unsupported::refuse_unread_safeguards(&permit.sent.headers, query)?;
    unsupported::refuse_other_operations(name, query)?;
    Ok(permit)
}
