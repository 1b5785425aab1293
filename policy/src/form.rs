//! A POST policy: what an application lets a browser's form upload.
//!
//! The application signs only the policy, and the browser fills in the form. So every field that
//! could change what is stored must be named by one of the policy's conditions.

use std::collections::BTreeMap;
use std::ops::RangeInclusive;

use time::OffsetDateTime;
use time::format_description::well_known::Rfc3339;

use crate::json::Json;
use crate::{Result, malformed};

/// A form's fields by their names in lower case, with the bucket as `bucket`.
pub type Fields = BTreeMap<String, String>;

/// Fields that need no condition, since they are the proof itself.
const PROOF: [&str; 4] = ["policy", "signature", "x-amz-signature", "awsaccesskeyid"];

/// The same by how they begin: nothing reads the first, and the second can only add a check.
const HARMLESS: [&str; 2] = ["x-ignore-", "x-amz-checksum-"];

#[derive(Debug)]
struct Condition {
    field: String,
    value: String,
    /// The field need only begin with the value.
    is_prefix: bool,
}

/// A POST policy.
#[derive(Debug)]
pub struct FormPolicy {
    expiration: OffsetDateTime,
    conditions: Vec<Condition>,
    /// The lengths that the file may have.
    pub lengths: RangeInclusive<u64>,
}

impl FormPolicy {
    /// Reads its JSON.
    pub fn parse(text: &str) -> Result<Self> {
        let mut members = Json::parse(text)?.members("the policy")?;
        let time = members.require("expiration")?.text("expiration")?;
        let expiration = OffsetDateTime::parse(&time, &Rfc3339).ok().filter(|_| time.contains('T'));
        let expiration = expiration.ok_or_else(|| malformed!("{time:?} is not an expiration"))?;
        let mut policy = Self { expiration, conditions: Vec::new(), lengths: 0..=u64::MAX };
        members.require("conditions")?.items().into_iter().try_for_each(|it| policy.add(it))?;
        members.finish().map(|()| policy)
    }

    fn add(&mut self, condition: Json) -> Result<()> {
        let mut push = |field: &str, value, is_prefix| {
            self.conditions.push(Condition { field: field.to_lowercase(), value, is_prefix });
        };
        if let Json::Object(members) = condition {
            if members.0.is_empty() {
                return Err(malformed!("a condition is empty"));
            }
            for (field, value) in members.0 {
                push(&field, value.text(&field)?, false);
            }
            return Ok(());
        }
        let parts = condition.texts("a condition")?;
        let unfit = || malformed!("the condition {parts:?} is malformed");
        let [operator, first, second] = &parts[..] else { return Err(unfit()) };
        match (&operator.to_lowercase()[..], first.strip_prefix('$')) {
            ("eq", Some(field)) => push(field, second.clone(), false),
            ("starts-with", Some(field)) => push(field, second.clone(), true),
            ("content-length-range", _) => {
                let (least, most): (u64, u64) =
                    first.parse().ok().zip(second.parse().ok()).ok_or_else(unfit)?;
                self.lengths = least.max(*self.lengths.start())..=most.min(*self.lengths.end());
            }
            _ => return Err(unfit()),
        }
        Ok(())
    }

    /// Says what is wrong with a form, if it is not one that this policy allows now.
    pub fn objection(&self, fields: &Fields, now: OffsetDateTime) -> Option<String> {
        if now >= self.expiration {
            return Some("Policy expired".to_owned());
        }
        for Condition { field, value, is_prefix } in &self.conditions {
            let given = fields.get(field).map_or("", String::as_str);
            let holds = match is_prefix {
                // A browser goes by the last of several types.
                true if field == "content-type" => {
                    given.split(',').all(|one| one.trim().starts_with(value))
                }
                true => given.starts_with(value),
                false => given == value,
            };
            if !holds {
                let must = if *is_prefix { "begin with" } else { "be" };
                return Some(format!("Policy Condition failed: {field} must {must} {value:?}"));
            }
        }
        let is_covered = |name: &str| {
            PROOF.contains(&name)
                || HARMLESS.iter().any(|start| name.starts_with(start))
                || self.conditions.iter().any(|condition| condition.field == name)
        };
        let extra = fields.keys().find(|name| !is_covered(name))?;
        Some(format!("Extra input fields: no condition is about {extra}"))
    }
}
