//! ACLs as S3 writes them. Only the canned ones exist here, but they can be spelt as grants.

use std::collections::BTreeSet;

use binom_proto::v1::Acl;
use http::HeaderMap;
use s3s::dto::{Grant, Grantee, Permission, Type};
use s3s::{S3Error, S3Result, s3_error};

use crate::translate::text;

const EVERYONE: &str = "http://acs.amazonaws.com/groups/global/AllUsers";
const ANY_KEY: &str = "http://acs.amazonaws.com/groups/global/AuthenticatedUsers";

/// Each ACL's grants besides the owner's, in order.
const GRANTS: [(Acl, &[(&str, &str)]); 4] = [
    (Acl::Unspecified, &[]),
    (Acl::PublicRead, &[(EVERYONE, Permission::READ)]),
    (Acl::PublicReadWrite, &[(EVERYONE, Permission::READ), (EVERYONE, Permission::WRITE)]),
    (Acl::AuthenticatedRead, &[(ANY_KEY, Permission::READ)]),
];

const HEADERS: [(&str, &str); 5] = [
    ("x-amz-grant-read", Permission::READ),
    ("x-amz-grant-write", Permission::WRITE),
    ("x-amz-grant-read-acp", Permission::READ_ACP),
    ("x-amz-grant-write-acp", Permission::WRITE_ACP),
    ("x-amz-grant-full-control", Permission::FULL_CONTROL),
];

/// An ACL that a request asks for, and the name that it goes by there.
#[derive(Clone, Copy)]
pub struct Canned {
    pub acl: Acl,
    pub name: &'static str,
}

pub const FOR_BUCKET_OWNER: &str = "bucket-owner-full-control";

impl From<Acl> for Canned {
    fn from(acl: Acl) -> Self {
        Self { acl, name: acl.name() }
    }
}

fn named(name: &str) -> S3Result<Canned> {
    let private = ["bucket-owner-read", FOR_BUCKET_OWNER];
    let private = private.map(|name| Canned { acl: Acl::Unspecified, name });
    let mut all = GRANTS.iter().map(|row| Canned::from(row.0)).chain(private);
    match all.find(|canned| canned.name.eq_ignore_ascii_case(name)) {
        Some(canned) => Ok(canned),
        None if ["aws-exec-read", "log-delivery-write"].contains(&name) => Err(unsupported()),
        None => Err(s3_error!(InvalidArgument, "{name} is not a canned ACL")),
    }
}

fn unsupported() -> S3Error {
    s3_error!(NotImplemented, "grants must amount to a canned ACL; use a bucket policy")
}

/// One grant: an account's id or a group's URI, and the permission.
type Plain<'a> = (Option<&'a str>, Option<&'a str>, &'a str);

fn amount_to(grants: &[Plain], owners: &[&str]) -> S3Result<Canned> {
    let mut groups = BTreeSet::new();
    for grant in grants {
        match *grant {
            (Some(id), None, Permission::FULL_CONTROL) if owners.contains(&id) => {}
            (None, Some(uri), permission) => drop(groups.insert((uri, permission))),
            _ => return Err(unsupported()),
        }
    }
    let fits = GRANTS.iter().find(|(_, canned)| !grants.is_empty() && groups.iter().eq(*canned));
    fits.map(|row| row.0.into()).ok_or_else(unsupported)
}

/// The ACL in a request's headers. Full control for any of `owners` is taken for granted.
pub fn in_headers(headers: &HeaderMap, owners: &[&str]) -> S3Result<Option<Canned>> {
    let mut grants = Vec::new();
    for (header, permission) in HEADERS {
        for grantee in text(headers, header).into_iter().flat_map(|list| list.split(',')) {
            let (kind, who) = grantee.split_once('=').unwrap_or_default();
            let of_kind = |wanted| (kind.trim() == wanted).then_some(who.trim().trim_matches('"'));
            grants.push((of_kind("id"), of_kind("uri"), permission));
        }
    }
    match (text(headers, "x-amz-acl"), grants.is_empty()) {
        (None, true) => Ok(None),
        (None, false) => amount_to(&grants, owners).map(Some),
        (Some(name), true) => named(name).map(Some),
        (Some(_), false) => Err(s3_error!(InvalidRequest, "give a canned ACL or grants, not both")),
    }
}

/// The same for the grants in a request's XML.
pub fn in_xml(grants: &[Grant], owners: &[&str]) -> S3Result<Canned> {
    let plain = grants.iter().map(|Grant { grantee, permission }| {
        let (grantee, permission) = (grantee.as_ref(), permission.as_ref());
        let (id, uri) = grantee.map(|it| (it.id.as_deref(), it.uri.as_deref())).unwrap_or_default();
        (id, uri, permission.map_or("", Permission::as_str))
    });
    amount_to(&Vec::from_iter(plain), owners)
}

/// The header that gives this ACL's grant of a permission, if it has one.
pub fn header_of(acl: Acl, header: &str) -> Option<String> {
    let permission = HEADERS.iter().find(|row| row.0 == header)?.1;
    let (uri, _) = groups(acl).iter().find(|grant| grant.1 == permission)?;
    Some(format!("uri={uri}"))
}

fn groups(acl: Acl) -> &'static [(&'static str, &'static str)] {
    GRANTS.iter().find(|row| row.0 == acl).map_or(&[], |row| row.1)
}

/// The grants that an ACL is shown as.
pub fn shown(acl: Acl, owner: &str) -> Vec<Grant> {
    let grant = |kind, id: Option<&str>, uri: Option<&str>, permission| Grant {
        grantee: Some(Grantee {
            id: id.map(str::to_owned),
            display_name: id.map(str::to_owned),
            type_: Type::from_static(kind),
            email_address: None,
            uri: uri.map(str::to_owned),
        }),
        permission: Some(Permission::from_static(permission)),
    };
    let groups = groups(acl).iter().map(|&(uri, may)| grant(Type::GROUP, None, Some(uri), may));
    let own = grant(Type::CANONICAL_USER, Some(owner), None, Permission::FULL_CONTROL);
    groups.chain([own]).collect()
}
