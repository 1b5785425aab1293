//! What both ends of a call must know of a bucket's rules.

use crate::v1::{Acl, Metadata, Ownership, Refusal, Rules};

/// The longest policy of a bucket or a key, as in S3.
pub const MAX_POLICY_BYTES: usize = 20 << 10;

/// Room for a policy, CORS rules and tags, each at its own limit, and a thousand lifecycle rules of
/// the usual length.
const MAX_RULES_BYTES: usize = 400 << 10;

impl Rules {
    /// Whether the ACLs of the bucket and its objects allow nothing.
    pub fn ignores_acls(&self) -> bool {
        self.ownership() == Ownership::BucketOwnerEnforced
            || self.blocks.is_some_and(|blocks| blocks.ignore_public_acls)
    }

    /// Checks their size.
    pub fn check_size(&self) -> Result<(), Refusal> {
        match prost::Message::encoded_len(self) <= MAX_RULES_BYTES {
            true => Ok(()),
            false => Err(Refusal::invalid(format!("rules may have {MAX_RULES_BYTES} bytes"))),
        }
    }
}

impl Acl {
    /// Whether it lets in anyone who has no right of their own.
    pub fn is_public(self) -> bool {
        self != Self::Unspecified
    }

    /// S3's name for it.
    pub fn name(self) -> &'static str {
        match self {
            Self::Unspecified => "private",
            Self::PublicRead => "public-read",
            Self::PublicReadWrite => "public-read-write",
            Self::AuthenticatedRead => "authenticated-read",
        }
    }
}

impl Metadata {
    /// Whether the version that it belongs to has a public ACL.
    pub fn is_public(&self) -> bool {
        self.access.as_ref().is_some_and(|access| access.acl().is_public())
    }
}
