//! Changing a bucket's rules. Whoever stores any passes them through [`settle`] first.

use binom_proto::v1::{Acl, Ownership, PublicAccessBlock, Rules};

use crate::{Bucket, Malformed, Policy, cors};

/// Why a change is refused.
#[derive(Debug, thiserror::Error)]
pub enum Refused {
    /// The policy cannot be evaluated.
    #[error("the policy is refused: {0}")]
    Policy(Malformed),
    /// A CORS rule is malformed.
    #[error("the CORS rules are refused: {0}")]
    Cors(Malformed),
    /// A public access block forbids it. This is the block's name.
    #[error("the bucket's {0} forbids that; `binom bucket set BUCKET --unblock` removes it")]
    Blocked(&'static str),
    /// The bucket would have both a public ACL and `BucketOwnerEnforced`.
    #[error("a bucket whose ownership is BucketOwnerEnforced can have no public ACL")]
    AclWhileEnforced,
}

/// Checks what differs from `before`, and returns the rules as they are to be stored.
pub fn settle(name: &str, before: &Rules, mut after: Rules) -> Result<Rules, Refused> {
    let blocks = after.blocks.unwrap_or_default();
    if after.policy != before.policy && !after.policy.is_empty() {
        check_policy(name, &after, &after.policy)?;
    }
    if after.public_reads && !before.public_reads && blocks.block_public_policy {
        return Err(Refused::Blocked("BlockPublicPolicy"));
    }
    if after.acl != before.acl {
        check_acl(&after, after.acl())?;
    }
    if after.acl().is_public() && after.ownership() == Ownership::BucketOwnerEnforced {
        return Err(Refused::AclWhileEnforced);
    }
    if after.cors != before.cors {
        cors::check(&after.cors).map_err(Refused::Cors)?;
    }
    after.policy_binds_owner &= !after.policy.is_empty();
    after.is_public = Bucket::new(name, None, &after).is_public();
    Ok(after)
}

/// Whether a bucket with these rules may be given this policy.
pub fn check_policy(name: &str, rules: &Rules, policy: &str) -> Result<(), Refused> {
    let policy = Policy::of_bucket(policy, name).map_err(Refused::Policy)?;
    match policy.is_public() && rules.blocks.is_some_and(|blocks| blocks.block_public_policy) {
        true => Err(Refused::Blocked("BlockPublicPolicy")),
        false => Ok(()),
    }
}

/// Whether a bucket with these rules, or an object in it, may be given this ACL.
pub fn check_acl(rules: &Rules, acl: Acl) -> Result<(), Refused> {
    match acl.is_public() && rules.blocks.is_some_and(|blocks| blocks.block_public_acls) {
        true => Err(Refused::Blocked("BlockPublicAcls")),
        false => Ok(()),
    }
}

/// Lets anyone get its objects.
pub fn make_public(rules: &mut Rules) -> Result<(), Refused> {
    if rules.blocks.is_some_and(|blocks| blocks.restrict_public_buckets) {
        return Err(Refused::Blocked("RestrictPublicBuckets"));
    }
    rules.public_reads = true;
    Ok(())
}

/// Leaves nothing public, and loses no policy or object's ACL: those are blocked instead. Returns
/// a remark for each block that it has turned on.
pub fn make_private(name: &str, rules: &mut Rules, public_objects: u64) -> Vec<&'static str> {
    (rules.public_reads, rules.acl) = (false, Acl::Unspecified.into());
    let mut remarks = Vec::new();
    if Bucket::new(name, None, rules).is_public() {
        rules.blocks.get_or_insert_default().restrict_public_buckets = true;
        remarks.push("its policy is public, so RestrictPublicBuckets is now on");
    }
    if public_objects > 0 && !rules.ignores_acls() {
        rules.blocks.get_or_insert_default().ignore_public_acls = true;
        remarks.push("it holds objects with public ACLs, so IgnorePublicAcls is now on");
    }
    remarks
}

/// S3's names of the blocks that are on.
pub fn block_names(blocks: Option<PublicAccessBlock>) -> Vec<&'static str> {
    let blocks = blocks.unwrap_or_default();
    let all = [
        ("BlockPublicAcls", blocks.block_public_acls),
        ("IgnorePublicAcls", blocks.ignore_public_acls),
        ("BlockPublicPolicy", blocks.block_public_policy),
        ("RestrictPublicBuckets", blocks.restrict_public_buckets),
    ];
    all.into_iter().filter_map(|(name, is_on)| is_on.then_some(name)).collect()
}
