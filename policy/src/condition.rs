//! One condition of a statement: an operator, a key, and the values that it is compared with.

use std::cmp::Ordering::{self, Equal, Greater, Less};
use std::net::IpAddr;

use ipnet::IpNet;
use time::format_description::well_known::Iso8601;
use time::{Date, OffsetDateTime};

use crate::keys::{Fact, Key, Kind, Source};
use crate::pattern::Pattern;
use crate::truth::Truth;
use crate::{Result, malformed};

#[derive(Debug)]
enum Test {
    Like(Vec<Pattern>),
    InAnyCase(Vec<Pattern>),
    /// Numbers, or times in seconds.
    Compares(&'static [Ordering], Vec<f64>),
    Within(Vec<IpNet>),
    IsAbsent(Vec<bool>),
}

#[derive(Debug)]
pub struct Condition {
    pub key: Key,
    test: Test,
    negated: bool,
    /// Every value of the key must pass, and not just one. So an absent key passes.
    for_all: bool,
    if_exists: bool,
}

/// An address, or a range of them in CIDR notation.
pub fn parse_network(text: &str) -> Result<IpNet> {
    let network = text.parse().or_else(|_| text.parse::<IpAddr>().map(IpNet::from));
    match network.map_err(|_| malformed!("{text:?} is not an IP address or a range of them"))? {
        // Clients' addresses are compared in their IPv4 form.
        IpNet::V6(range) if range.addr().to_ipv4_mapped().is_some() => {
            Err(malformed!("write {text:?} as an IPv4 address"))
        }
        network => Ok(network),
    }
}

fn number(text: &str) -> Result<f64> {
    let number = text.parse().ok().filter(|number: &f64| number.is_finite());
    number.ok_or_else(|| malformed!("{text:?} is not a number"))
}

fn seconds(text: &str) -> Result<f64> {
    let is_day = !text.contains('T') && (text.contains('-') || text.len() == 8);
    let day = || Date::parse(text, &Iso8601::DATE).ok().filter(|_| is_day);
    let time = OffsetDateTime::parse(text, &Iso8601::DEFAULT).ok();
    let time = || time.or_else(|| Some(day()?.midnight().assume_utc()));
    // Eight digits that are a date are meant as one.
    let seconds = time().map(|time| time.unix_timestamp() as f64);
    let seconds = seconds.or_else(|| number(text).ok());
    seconds.ok_or_else(|| malformed!("{text:?} is not a time such as 2031-01-09T12:00:00Z"))
}

fn boolean(text: &str) -> Result<bool> {
    text.to_lowercase().parse().map_err(|_| malformed!("{text:?} is neither true nor false"))
}

fn each<T>(values: &[String], parse: impl Fn(&str) -> Result<T>) -> Result<Vec<T>> {
    values.iter().map(|value| parse(value)).collect()
}

impl Condition {
    pub fn parse(operator: &str, name: &str, values: &[String]) -> Result<Self> {
        let unknown = || malformed!("the condition operator {operator:?} is not supported");
        let key = Key::parse(name)?;
        let (set, bare) = operator.split_once(':').map_or((None, operator), |(a, b)| (Some(a), b));
        let if_exists = bare.ends_with("IfExists");
        let bare = bare.strip_suffix("IfExists").unwrap_or(bare);
        let patterns = |wildcards| each(values, |value| Pattern::parse(value, wildcards));
        let (test, kinds): (_, &[Kind]) = match bare {
            "StringEquals" | "StringNotEquals" => (Test::Like(patterns(false)?), &[Kind::Text]),
            "StringLike" | "StringNotLike" => (Test::Like(patterns(true)?), &[Kind::Text]),
            "StringEqualsIgnoreCase" | "StringNotEqualsIgnoreCase" => {
                (Test::InAnyCase(patterns(false)?), &[Kind::Text])
            }
            "IpAddress" | "NotIpAddress" => {
                (Test::Within(each(values, parse_network)?), &[Kind::Address])
            }
            "Bool" => {
                each(values, boolean)?;
                (Test::InAnyCase(patterns(false)?), &[Kind::Bool])
            }
            "Null" if set.is_none() && !if_exists => {
                (Test::IsAbsent(each(values, boolean)?), &[key.kind])
            }
            _ => {
                let (order, values, kinds): (_, _, &[Kind]) = match bare.strip_prefix("Numeric") {
                    Some(order) => (order, each(values, number), &[Kind::Number, Kind::Date]),
                    None => {
                        let order = bare.strip_prefix("Date").ok_or_else(unknown)?;
                        (order, each(values, seconds), &[Kind::Date])
                    }
                };
                let orders: &[Ordering] = match order {
                    "Equals" | "NotEquals" => &[Equal],
                    "LessThan" => &[Less],
                    "LessThanEquals" => &[Less, Equal],
                    "GreaterThan" => &[Greater],
                    "GreaterThanEquals" => &[Greater, Equal],
                    _ => return Err(unknown()),
                };
                (Test::Compares(orders, values?), kinds)
            }
        };
        // Booleans and counts are text too.
        let as_text = bare.starts_with("String") && matches!(key.kind, Kind::Bool | Kind::Number);
        if !kinds.contains(&key.kind) && !as_text {
            return Err(malformed!("{operator} cannot be used with {name}"));
        }
        // AWS has that value in an unsigned request. Here a Deny on it would never apply.
        if matches!(key.source, Source::CallerName) && values.iter().any(|it| it == "anonymous") {
            return Err(malformed!("an unsigned request has no {name}; test that with Null"));
        }
        let negated = bare.contains("Not");
        let for_all = match set {
            None => negated,
            Some("ForAllValues") => true,
            Some("ForAnyValue") => false,
            Some(_) => return Err(unknown()),
        };
        Ok(Self { key, test, negated, for_all, if_exists })
    }

    /// `name` is the caller's.
    pub fn holds(&self, fact: Fact, name: Option<&str>) -> Truth {
        let Fact::Values(values) = fact else { return None };
        let passes = |value: &String| self.matches(value, name) != self.negated;
        Some(match &self.test {
            Test::IsAbsent(wanted) => wanted.contains(&values.is_empty()),
            _ if values.is_empty() && self.if_exists => true,
            _ if self.for_all => values.iter().all(passes),
            _ => values.iter().any(passes),
        })
    }

    fn matches(&self, value: &str, name: Option<&str>) -> bool {
        match &self.test {
            Test::Like(patterns) => patterns.iter().any(|pattern| pattern.matches(value, name)),
            Test::InAnyCase(patterns) => {
                let (value, mut texts) =
                    (value.to_lowercase(), patterns.iter().map(|p| p.text(name)));
                texts.any(|text| text.is_some_and(|text| text.to_lowercase() == value))
            }
            Test::Compares(orders, bounds) => number(value).is_ok_and(|value| {
                let mut found = bounds.iter().filter_map(|bound| value.partial_cmp(bound));
                found.any(|order| orders.contains(&order))
            }),
            Test::Within(ranges) => value
                .parse::<IpAddr>()
                .is_ok_and(|address| ranges.iter().any(|range| range.contains(&address))),
            Test::IsAbsent(_) => false,
        }
    }

    /// Whether only named keys, or a modest range of addresses, can meet it.
    pub fn confines(&self) -> bool {
        let is_narrow =
            |range: &IpNet| range.prefix_len() >= if range.addr().is_ipv4() { 8 } else { 32 };
        match &self.test {
            _ if self.negated || self.for_all || self.if_exists => false,
            Test::Within(ranges) => ranges.iter().all(is_narrow),
            Test::Like(names) | Test::InAnyCase(names) => {
                self.key.source == Source::CallerName && names.iter().all(|n| n.literal().is_some())
            }
            _ => false,
        }
    }
}
