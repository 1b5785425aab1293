//! JSON in which no member is lost.
//!
//! A usual parser keeps only the last of two members with one name. In a policy that would drop a
//! condition, so here it is an error, and so is a member that nobody has read.

use std::collections::BTreeMap;
use std::fmt;

use serde::de::{Deserialize, Deserializer, Error, MapAccess, SeqAccess, Visitor};

use crate::{Result, malformed};

pub enum Json {
    /// A string, or a number or a boolean as it would be written.
    Text(String),
    List(Vec<Json>),
    Object(Members),
}

pub struct Members(pub BTreeMap<String, Json>);

impl Json {
    pub fn parse(text: &str) -> Result<Self> {
        serde_json::from_str(text.trim_start_matches('\u{feff}'))
            .map_err(|error| malformed!("the JSON is malformed: {error}"))
    }

    pub fn text(self, what: &str) -> Result<String> {
        match self {
            Self::Text(text) => Ok(text),
            _ => Err(malformed!("{what} must be a string")),
        }
    }

    /// A list's items, or else the value as a list of one.
    pub fn items(self) -> Vec<Self> {
        match self {
            Self::List(items) => items,
            one => vec![one],
        }
    }

    /// One string, or a list of one or more.
    pub fn texts(self, what: &str) -> Result<Vec<String>> {
        match self.items() {
            none if none.is_empty() => Err(malformed!("{what} is empty")),
            items => items.into_iter().map(|item| item.text(what)).collect(),
        }
    }

    pub fn members(self, what: &str) -> Result<Members> {
        match self {
            Self::Object(members) => Ok(members),
            _ => Err(malformed!("{what} must be an object")),
        }
    }
}

impl Members {
    pub fn take(&mut self, name: &str) -> Option<Json> {
        self.0.remove(name)
    }

    pub fn require(&mut self, name: &str) -> Result<Json> {
        self.take(name).ok_or_else(|| malformed!("{name} is missing"))
    }

    /// Refuses the members that have not been taken.
    pub fn finish(self) -> Result<()> {
        self.0.keys().next().map_or(Ok(()), |name| Err(malformed!("{name:?} is not known here")))
    }
}

impl<'de> Deserialize<'de> for Json {
    fn deserialize<D: Deserializer<'de>>(input: D) -> Result<Self, D::Error> {
        input.deserialize_any(Strict)
    }
}

struct Strict;

macro_rules! as_text {
    ($($visit:ident($kind:ty)),*) => {$(
        fn $visit<E>(self, value: $kind) -> Result<Json, E> {
            Ok(Json::Text(value.to_string()))
        }
    )*};
}

impl<'de> Visitor<'de> for Strict {
    type Value = Json;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("a value")
    }

    as_text!(visit_str(&str), visit_bool(bool), visit_u64(u64), visit_i64(i64), visit_f64(f64));

    fn visit_seq<A: SeqAccess<'de>>(self, mut input: A) -> Result<Json, A::Error> {
        let items = std::iter::from_fn(|| input.next_element().transpose());
        items.collect::<Result<_, _>>().map(Json::List)
    }

    fn visit_map<A: MapAccess<'de>>(self, mut input: A) -> Result<Json, A::Error> {
        let mut members = BTreeMap::new();
        while let Some((name, value)) = input.next_entry::<String, Json>()? {
            if members.insert(name.clone(), value).is_some() {
                return Err(Error::custom(format!("{name:?} is given twice")));
            }
        }
        Ok(Json::Object(Members(members)))
    }
}
