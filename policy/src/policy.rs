//! Reading a policy: its statements, and whom and what each is about.

use binom_proto::limits::check_name;
use binom_proto::rules::MAX_POLICY_BYTES;

use crate::condition::Condition;
use crate::json::{Json, Members};
use crate::pattern::Pattern;
use crate::{Result, actions, malformed};

/// What every resource's name begins with.
pub const ARN: &str = "arn:aws:s3:::";

/// A policy of a bucket or a key, all of which can be evaluated.
#[derive(Debug)]
pub struct Policy(pub(crate) Vec<Statement>);

/// An element such as `Resource`, or with `negated` its `Not` form.
#[derive(Debug)]
struct Listed<T> {
    items: Vec<T>,
    negated: bool,
}

impl<T> Listed<T> {
    fn includes(&self, is_it: impl Fn(&T) -> bool) -> bool {
        self.items.iter().any(is_it) != self.negated
    }
}

#[derive(Debug)]
pub struct Statement {
    pub allows: bool,
    /// Names of keys, with `None` for anyone.
    principals: Listed<Option<String>>,
    pub actions: Vec<&'static str>,
    resources: Listed<Pattern>,
    pub conditions: Vec<Condition>,
    /// It is an `Allow` for anyone, and no condition confines it.
    pub is_public: bool,
}

impl Policy {
    /// Reads the policy of the bucket with this name.
    pub fn of_bucket(text: &str, bucket: &str) -> Result<Self> {
        Self::parse(text, Some(bucket))
    }

    /// Reads a key's policy, which has no principals.
    pub fn of_key(text: &str) -> Result<Self> {
        Self::parse(text, None)
    }

    /// Whether it allows the public anything.
    pub fn is_public(&self) -> bool {
        self.0.iter().any(|statement| statement.is_public)
    }

    fn parse(text: &str, bucket: Option<&str>) -> Result<Self> {
        if text.len() > MAX_POLICY_BYTES {
            return Err(malformed!("a policy may have {MAX_POLICY_BYTES} bytes"));
        }
        let mut members = Json::parse(text)?.members("a policy")?;
        match members.take("Version").map(|it| it.text("Version")).transpose()?.as_deref() {
            Some("2012-10-17") => {}
            Some("2008-10-17") | None if !text.contains("${") => {}
            _ => return Err(malformed!("Version must be 2012-10-17")),
        }
        members.take("Id");
        let statements = members.require("Statement")?.items();
        members.finish()?;
        if statements.is_empty() {
            return Err(malformed!("Statement is empty"));
        }
        let parse = |(number, json): (u32, Json)| {
            Statement::parse(json, bucket).map_err(|why| malformed!("statement {number}: {why}"))
        };
        (1..).zip(statements).map(parse).collect::<Result<_>>().map(Self)
    }
}

/// An element or its `Not` form, and whether it is the latter.
fn either(members: &mut Members, name: &str) -> Result<Option<(Json, bool)>> {
    match (members.take(name), members.take(&format!("Not{name}"))) {
        (Some(_), Some(_)) => Err(malformed!("give {name} or Not{name}, not both")),
        (plain, negated) => Ok(plain.map(|it| (it, false)).or(negated.map(|it| (it, true)))),
    }
}

fn principals(json: Json) -> Result<Vec<Option<String>>> {
    if matches!(&json, Json::Text(text) if text == "*") {
        return Ok(vec![None]);
    }
    let (mut members, mut names) = (json.members("a principal other than \"*\"")?, Vec::new());
    for kind in ["AWS", "CanonicalUser"] {
        names.extend(members.take(kind).map(|it| it.texts(kind)).transpose()?.unwrap_or_default());
    }
    members.finish()?;
    let principal = |text: &String| {
        let name = match text.strip_prefix("arn:aws:iam::").and_then(|rest| rest.split_once(':')) {
            Some((account, "root")) => account,
            Some((_, user)) if user.starts_with("user/") => &user["user/".len()..],
            None if text == "*" => return Ok(None),
            _ => text,
        };
        check_name("key", name).map_err(|_| malformed!("{text:?} does not name a key"))?;
        Ok(Some(name.to_owned()))
    };
    match names.is_empty() {
        true => Err(malformed!("the principal is empty")),
        false => names.iter().map(principal).collect(),
    }
}

/// Whether a resource could be the bucket, and whether it could be an object in it.
fn reach(resource: &Pattern, bucket: Option<&str>) -> [bool; 2] {
    match bucket {
        Some(name) => [("", true), ("/", false)]
            .map(|(slash, whole)| resource.may_match(&format!("{ARN}{name}{slash}"), whole)),
        None => {
            let has_key = resource.literal().map(|text| text.contains('/'));
            [true, false]
                .map(|is_bucket| resource.may_match(ARN, false) && has_key != Some(is_bucket))
        }
    }
}

impl Statement {
    fn parse(json: Json, bucket: Option<&str>) -> Result<Self> {
        let mut members = json.members("it")?;
        members.take("Sid");
        let allows = match &members.require("Effect")?.text("Effect")?[..] {
            "Allow" => true,
            "Deny" => false,
            _ => return Err(malformed!("Effect must be Allow or Deny")),
        };
        let principals = match (either(&mut members, "Principal")?, bucket) {
            (None, None) => Listed { items: vec![None], negated: false },
            (None, Some(_)) => return Err(malformed!("Principal is missing")),
            (Some(_), None) => return Err(malformed!("a key's policy has no Principal")),
            (Some((_, true)), _) if allows => return Err(malformed!("NotPrincipal needs a Deny")),
            (Some((json, negated)), _) => Listed { items: principals(json)?, negated },
        };
        let mut listed = |name| {
            let given = either(&mut members, name)?;
            let (json, negated) = given.ok_or_else(|| malformed!("{name} is missing"))?;
            Ok(Listed { items: json.texts(name)?, negated })
        };
        let (actions, resources): (Result<_>, Result<_>) = (listed("Action"), listed("Resource"));
        let actions = actions.and_then(|it| actions::named(&it.items, it.negated))?;
        let resources = parse_resources(resources?, bucket)?;
        let conditions = members.take("Condition").map(|json| conditions(json, &actions));
        let conditions = conditions.transpose()?.unwrap_or_default();
        members.finish()?;

        let fits = |action: &&str| {
            let kind = usize::from(actions::is_on_objects(action));
            resources.negated || resources.items.iter().any(|it| reach(it, bucket)[kind])
        };
        if !allows && !actions.iter().any(fits) {
            return Err(malformed!(
                "it denies nothing: an action on objects needs a resource such as BUCKET/*, and \
                 one on a bucket needs BUCKET"
            ));
        }
        let is_public = allows
            && bucket.is_some()
            && principals.includes(Option::is_none)
            && !conditions.iter().any(Condition::confines);
        Ok(Self { allows, principals, actions, resources, conditions, is_public })
    }

    /// `name` is the caller's, or `None` for an unsigned request.
    pub fn is_for(&self, name: Option<&str>) -> bool {
        self.principals.includes(|principal| principal.is_none() || principal.as_deref() == name)
    }

    pub fn covers(&self, resource: &str, name: Option<&str>) -> bool {
        self.resources.includes(|pattern| pattern.matches(resource, name))
    }
}

fn parse_resources(listed: Listed<String>, bucket: Option<&str>) -> Result<Listed<Pattern>> {
    let parse = |text: &String| {
        let pattern = Pattern::parse(text, true)?;
        if text != "*" && !text.starts_with(ARN) {
            Err(malformed!("the resource {text:?} must begin with {ARN}"))
        } else if reach(&pattern, bucket) == [false; 2] {
            Err(malformed!("the resource {text:?} is not in this bucket"))
        } else {
            Ok(pattern)
        }
    };
    let items = listed.items.iter().map(parse).collect::<Result<_>>()?;
    Ok(Listed { items, negated: listed.negated })
}

fn conditions(json: Json, actions: &[&str]) -> Result<Vec<Condition>> {
    let mut conditions = Vec::new();
    for (operator, keys) in json.members("Condition")?.0 {
        let keys = keys.members(&operator)?.0;
        if keys.is_empty() {
            return Err(malformed!("{operator:?} is empty"));
        }
        for (name, values) in keys {
            let condition = Condition::parse(&operator, &name, &values.texts(&name)?)?;
            if !actions.iter().any(|action| condition.key.is_for(action)) {
                return Err(malformed!("none of its actions has the condition key {name:?}"));
            }
            conditions.push(condition);
        }
    }
    Ok(conditions)
}
