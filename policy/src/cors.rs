//! CORS rules: which pages of other origins a browser lets see a bucket's answers.

use binom_proto::v1::CorsRule;
use serde_json::{Value, json};

use crate::json::Json;
use crate::{Result, malformed};

const MAX_RULES: usize = 100;
const MAX_BYTES: usize = 64 << 10;
const MAX_ID_BYTES: usize = 255;

/// The methods that a rule can allow.
pub const METHODS: [&str; 5] = ["GET", "HEAD", "PUT", "POST", "DELETE"];

/// Each is compared with every header of every rule, before anyone is asked who they are.
const MAX_ASKED_HEADERS: usize = 256;

/// The first rule that allows this origin, method, and each of these headers.
pub fn find<'a>(
    rules: &'a [CorsRule],
    origin: &str,
    method: &str,
    headers: &[&str],
) -> Option<&'a CorsRule> {
    let among = |patterns: &[String], text: &str| patterns.iter().any(|it| fits(it, text));
    rules.iter().find(|rule| {
        headers.len() <= MAX_ASKED_HEADERS
            && among(&rule.origins, origin)
            && rule.methods.iter().any(|allowed| allowed == method)
            && headers.iter().all(|header| among(&rule.headers, header))
    })
}

/// Whether a text fits a pattern that has one `*` at most, in any case.
pub fn fits(pattern: &str, text: &str) -> bool {
    let Some((start, end)) = pattern.split_once('*') else {
        return pattern.eq_ignore_ascii_case(text);
    };
    let text = text.as_bytes();
    text.len() >= start.len() + end.len()
        && text[..start.len()].eq_ignore_ascii_case(start.as_bytes())
        && text[text.len() - end.len()..].eq_ignore_ascii_case(end.as_bytes())
}

/// Checks an allowed origin or header, which `what` says.
pub fn check_pattern(what: &str, pattern: &str) -> Result<()> {
    if pattern.is_empty() || !pattern.bytes().all(|byte| byte.is_ascii_graphic()) {
        Err(malformed!("the {what} {pattern:?} must be ASCII, without spaces"))
    } else if pattern.matches('*').count() > 1 {
        Err(malformed!("the {what} {pattern:?} may have one * at most"))
    } else {
        Ok(())
    }
}

/// Checks a bucket's rules.
pub fn check(rules: &[CorsRule]) -> Result<()> {
    let mut bytes = 0;
    for CorsRule { id, origins, methods, headers, exposed, .. } in rules {
        if origins.is_empty() || methods.is_empty() || id.len() > MAX_ID_BYTES {
            return Err(malformed!("a rule needs an origin and a method, and a short ID if any"));
        }
        if let Some(method) = methods.iter().find(|method| !METHODS.contains(&&method[..])) {
            return Err(malformed!("the method {method:?} is not one of {}", METHODS.join(", ")));
        }
        origins.iter().try_for_each(|origin| check_pattern("origin", origin))?;
        headers.iter().chain(exposed).try_for_each(|header| check_pattern("header", header))?;
        let texts = [origins, methods, headers, exposed].into_iter().flatten();
        bytes += id.len() + texts.map(|text| text.len() + 3).sum::<usize>();
    }
    match rules.len() <= MAX_RULES && bytes <= MAX_BYTES {
        true => Ok(()),
        false => {
            Err(malformed!("a bucket may have {MAX_RULES} rules, of {MAX_BYTES} bytes in all"))
        }
    }
}

/// Reads rules in the JSON of AWS's tools: a list, which may be the member `CORSRules`, or nothing.
pub fn from_json(text: &str) -> Result<Vec<CorsRule>> {
    if text.trim().is_empty() {
        return Ok(Vec::new());
    }
    let list = match Json::parse(text)? {
        Json::Object(mut members) if members.0.contains_key("CORSRules") => {
            let list = members.require("CORSRules")?;
            members.finish().map(|()| list)?
        }
        list => list,
    };
    let rule = |json: Json| {
        let mut members = json.members("a rule")?;
        let mut texts = |name| -> Result<Vec<String>> {
            members.take(name).into_iter().flat_map(Json::items).map(|it| it.text(name)).collect()
        };
        let age =
            |text: String| text.parse().map_err(|_| malformed!("{text:?} is no MaxAgeSeconds"));
        let rule = CorsRule {
            id: texts("ID")?.concat(),
            origins: texts("AllowedOrigins")?,
            methods: texts("AllowedMethods")?,
            headers: texts("AllowedHeaders")?,
            exposed: texts("ExposeHeaders")?,
            max_age_seconds: texts("MaxAgeSeconds")?.pop().map(age).transpose()?,
        };
        members.finish().map(|()| rule)
    };
    list.items().into_iter().map(rule).collect()
}

/// Writes rules as [`from_json`] reads them.
pub fn to_json(rules: &[CorsRule]) -> Value {
    let rule = |rule: &CorsRule| {
        let mut value = json!({ "AllowedOrigins": rule.origins, "AllowedMethods": rule.methods });
        let optional = [
            ("ID", (!rule.id.is_empty()).then(|| json!(rule.id))),
            ("AllowedHeaders", (!rule.headers.is_empty()).then(|| json!(rule.headers))),
            ("ExposeHeaders", (!rule.exposed.is_empty()).then(|| json!(rule.exposed))),
            ("MaxAgeSeconds", rule.max_age_seconds.map(Value::from)),
        ];
        for (name, member) in optional {
            if let Some(member) = member {
                value[name] = member;
            }
        }
        value
    };
    rules.iter().map(rule).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_first_rule_that_fits_in_every_way_is_used() {
        let rules = from_json(
            r#"[{"ID": "a", "AllowedOrigins": ["https://*.a.org"], "AllowedMethods": ["PUT"], "AllowedHeaders": ["x-amz-*"]},
                {"ID": "b", "AllowedOrigins": "*", "AllowedMethods": ["GET"], "MaxAgeSeconds": 5}]"#,
        )
        .unwrap();
        assert!(check(&rules).is_ok());
        assert_eq!(from_json(&to_json(&rules).to_string()).unwrap(), rules);
        let id = |origin, method, headers| Some(&find(&rules, origin, method, headers)?.id[..]);
        assert_eq!(id("https://www.a.org", "PUT", &["X-Amz-Acl"]), Some("a"));
        assert_eq!(id("https://www.a.org", "PUT", &["x-amz-acl", "range"]), None);
        assert_eq!(id("https://www.a.org.b.net", "PUT", &[]), None);
        assert_eq!(id("https://a.org", "PUT", &[]), None);
        assert_eq!(id("é", "GET", &[]), Some("b"));
        assert!(check(&vec![rules[1].clone(); MAX_RULES + 1]).is_err());
    }

    #[test]
    fn a_rule_that_could_not_work_is_refused() {
        for rule in [
            r#"{"AllowedOrigins": ["*"]}"#,
            r#"{"AllowedOrigins": ["*"], "AllowedMethods": ["PATCH"]}"#,
            r#"{"AllowedOrigins": ["*.*"], "AllowedMethods": ["GET"]}"#,
            r#"{"AllowedOrigins": ["*"], "AllowedMethods": ["GET"], "ExposeHeaders": ["a\r\nb"]}"#,
            r#"{"AllowedOrigins": ["*"], "AllowedMethods": ["GET"], "AllowedHeader": ["*"]}"#,
            r#"{"AllowedOrigins": ["*"], "AllowedMethods": ["GET"], "MaxAgeSeconds": -1}"#,
        ] {
            assert!(from_json(rule).and_then(|rules| check(&rules)).is_err(), "{rule}");
        }
    }
}
