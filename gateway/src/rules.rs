//! Changing and describing a bucket's rules: for S3's operations, the command line and the console.

mod keeping;
mod words;

use binom_client::{BucketRules, Client, ErrorKind};
use binom_policy::rules::{self, Refused};
use binom_policy::{Bucket, cors};
use binom_proto::v1::{Ownership, Refusal, Rules};
use futures::future::BoxFuture;
use serde_json::{Value, json};

use crate::OWNER;
pub use keeping::{Keeping, Retain};
pub use words::add_protection;

/// Each failed attempt means that another change has succeeded.
const ATTEMPTS: usize = 100;

/// Why a bucket's rules were not changed.
#[derive(Debug, thiserror::Error)]
#[allow(missing_docs)]
pub enum ChangeError {
    #[error(transparent)]
    Refused(#[from] Refused),
    #[error(transparent)]
    Request(#[from] s3s::S3Error),
    #[error(transparent)]
    Client(#[from] binom_client::Error),
}

impl From<Refusal> for ChangeError {
    fn from(refusal: Refusal) -> Self {
        Self::Client(refusal.into())
    }
}

/// It is given the rules as they are stored, and a copy to change.
pub(crate) type Edit<'a> =
    dyn FnMut(&BucketRules, &mut Rules) -> Result<(), ChangeError> + Send + 'a;

/// Reads the rules, edits and checks them, and stores them unless someone else has meanwhile. Then
/// it begins again, so that neither change is lost and none gets past a block.
pub(crate) async fn change(
    client: &Client,
    bucket: &str,
    edit: &mut Edit<'_>,
) -> Result<(), ChangeError> {
    let mut attempts = 1..ATTEMPTS;
    loop {
        let before = client.rules(bucket).await?;
        let mut after = before.existing()?.rules.clone();
        edit(&before, &mut after)?;
        let after = rules::settle(bucket, &before.rules, after)?;
        if after == before.rules {
            return Ok(());
        }
        match client.set_rules(&before, after).await {
            Err(e) if e.kind() == ErrorKind::PreconditionFailed && attempts.next().is_some() => {}
            stored => return Ok(stored?),
        }
    }
}

/// What an operator changes in one step. Whatever is left out stays.
#[derive(Debug, Default)]
pub struct Changes {
    /// Removes all public access blocks, before the rest.
    pub unblock: bool,
    /// The policy, or with an empty text none.
    pub policy: Option<String>,
    /// The CORS rules, in the JSON of AWS's tools.
    pub cors: Option<String>,
    /// Whether anyone may get its objects. With `false`, nothing is left public.
    pub public: Option<bool>,
}

impl Changes {
    /// Makes them, and returns a remark for each block that it had to turn on.
    pub fn apply<'a>(
        &'a self,
        client: &'a Client,
        bucket: &'a str,
    ) -> BoxFuture<'a, Result<Vec<&'static str>, ChangeError>> {
        Box::pin(async move {
            let mut remarks = Vec::new();
            let mut edit = |before: &BucketRules, rules: &mut Rules| {
                remarks = self.edit(before, rules)?;
                Ok(())
            };
            change(client, bucket, &mut edit).await?;
            Ok(remarks)
        })
    }

    fn edit(&self, before: &BucketRules, rules: &mut Rules) -> Result<Vec<&'static str>, Refused> {
        if self.unblock {
            rules.blocks = None;
        }
        if let Some(policy) = self.policy.as_ref().filter(|policy| **policy != rules.policy) {
            (rules.policy, rules.policy_binds_owner) = (policy.clone(), false);
        }
        if let Some(text) = &self.cors {
            rules.cors = cors::from_json(text).map_err(Refused::Cors)?;
        }
        match self.public {
            Some(true) => rules::make_public(rules).map(|()| Vec::new()),
            Some(false) => Ok(rules::make_private(&before.name, rules, before.public_objects)),
            None => Ok(Vec::new()),
        }
    }
}

/// S3's name for an ownership control.
pub(crate) const OWNERSHIPS: [(&str, Ownership); 3] = [
    ("BucketOwnerEnforced", Ownership::BucketOwnerEnforced),
    ("BucketOwnerPreferred", Ownership::BucketOwnerPreferred),
    ("ObjectWriter", Ownership::ObjectWriter),
];

pub(crate) fn ownership_name(rules: &Rules) -> Option<&'static str> {
    OWNERSHIPS.iter().find(|row| row.1 == rules.ownership()).map(|row| row.0)
}

/// The rules as a JSON object. `public` and `public_objects` are what is left open by the blocks.
pub fn describe(stored: &BucketRules) -> Value {
    let BucketRules { name, owner, rules, public_objects, .. } = stored;
    let given = |text: &String| Some(text.clone()).filter(|text| !text.is_empty());
    let website = rules.website.as_ref().map(|site| {
        let [index, error, redirect] = [&site.index, &site.error, &site.redirect_host].map(given);
        json!({ "index": index, "error": error, "redirect": redirect })
    });
    let mut value = json!({
        "owner": owner.as_deref().unwrap_or(OWNER),
        "public": Bucket::new(name, None, rules).is_public(),
        "public_reads": rules.public_reads,
        "public_objects": if rules.ignores_acls() { 0 } else { *public_objects },
        "policy": serde_json::from_str::<Value>(&rules.policy).ok(),
        "acl": rules.acl().name(),
        "blocks": rules::block_names(rules.blocks),
        "ownership": ownership_name(rules),
        "cors": cors::to_json(&rules.cors),
        "tags": rules.tags,
        "website": website,
    });
    words::add_to(&mut value, stored);
    value
}
