//! Text with the wildcards `*` and `?`, and with the caller's name as a variable.
//!
//! The stars cut a pattern into runs of fixed length. The first must begin the text and the last
//! must end it. Each of the others is taken at its first occurrence, which can never spoil a match,
//! so nothing is tried twice and the time is linear in the text.

use std::collections::HashMap;

use crate::{Result, malformed};

/// A run between stars that has a `?` is searched for with one bit for each of its characters.
const MAX_RUN: usize = u128::BITS as usize;

/// The longest name of a key.
const MAX_NAME: usize = 63;

const VARIABLES: [&str; 3] = ["aws:username", "aws:userid", "aws:principalaccount"];

#[derive(Clone, Debug, PartialEq)]
enum Piece {
    Text(String),
    AnyOne,
    Name,
}

/// It has at least one run.
#[derive(Debug)]
pub struct Pattern(Vec<Vec<Piece>>);

impl Pattern {
    /// Without `wildcards`, a `*` and a `?` stand for themselves.
    pub fn parse(source: &str, wildcards: bool) -> Result<Self> {
        let (mut runs, mut run, mut rest) = (Vec::new(), Vec::new(), source.chars());
        while let Some(mut character) = rest.next() {
            match (character, rest.as_str().strip_prefix('{')) {
                ('*', _) if wildcards => {
                    runs.push(std::mem::take(&mut run));
                    continue;
                }
                ('?', _) if wildcards => {
                    run.push(Piece::AnyOne);
                    continue;
                }
                ('$', Some(inside)) => {
                    let unknown = || malformed!("{source:?} has a variable that is not supported");
                    let (name, after) = inside.split_once('}').ok_or_else(unknown)?;
                    rest = after.chars();
                    if VARIABLES.contains(&&name.to_lowercase()[..]) {
                        run.push(Piece::Name);
                        continue;
                    }
                    let escaped = name.parse().ok().filter(|one| ['*', '?', '$'].contains(one));
                    character = escaped.ok_or_else(unknown)?;
                }
                _ => {}
            }
            match run.last_mut() {
                Some(Piece::Text(text)) => text.push(character),
                _ => run.push(Piece::Text(character.into())),
            }
        }
        runs.push(run);
        let longest = "x".repeat(MAX_NAME);
        let is_too_long = |run: &Vec<Piece>| {
            run.contains(&Piece::AnyOne) && spell(run, &longest).count() > MAX_RUN
        };
        match runs[..runs.len() - 1].iter().skip(1).any(is_too_long) {
            true => {
                Err(malformed!("{source:?} has a ? and over {MAX_RUN} characters between two *"))
            }
            false => Ok(Self(runs)),
        }
    }

    /// A pattern that has the variable matches nothing if there is no `name`.
    pub fn matches(&self, text: &str, name: Option<&str>) -> bool {
        if name.is_none() && self.0.iter().flatten().any(|piece| *piece == Piece::Name) {
            return false;
        }
        let name = name.unwrap_or_default();
        let mut rest = text.chars();
        if !take(spell(&self.0[0], name), &mut rest) {
            return false;
        }
        let [_, middle @ .., last] = &self.0[..] else { return rest.as_str().is_empty() };
        take(spell(last, name).rev(), &mut rest.by_ref().rev())
            && middle.iter().try_fold(rest.as_str(), |rest, run| after(run, name, rest)).is_some()
    }

    /// Its text with the variable filled in, for a pattern without wildcards.
    pub fn text(&self, name: Option<&str>) -> Option<String> {
        let has_variable = self.0[0].contains(&Piece::Name);
        spell(&self.0[0], name.or((!has_variable).then_some(""))?).collect()
    }

    /// The one text that it matches, if it has no wildcard and no variable.
    pub fn literal(&self) -> Option<String> {
        self.text(None).filter(|_| self.0.len() == 1)
    }

    /// Whether it matches some text that begins with `start`, or with `whole` just that text, for
    /// some caller. It may say yes in doubt.
    pub fn may_match(&self, start: &str, whole: bool) -> bool {
        let first = &self.0[0];
        let fixed = first.split(|piece| *piece == Piece::Name).next().unwrap_or_default();
        if whole && !self.0.iter().flatten().any(|piece| *piece == Piece::Name) {
            return self.matches(start, None);
        }
        let mut wanted = spell(fixed, "");
        for character in start.chars() {
            match wanted.next() {
                Some(Some(other)) if other != character => return false,
                Some(_) => {}
                None => return self.0.len() > 1 || fixed.len() < first.len(),
            }
        }
        !whole || wanted.next().is_none()
    }
}

/// A run's characters, with `None` for any.
fn spell<'a>(run: &'a [Piece], name: &'a str) -> impl DoubleEndedIterator<Item = Option<char>> {
    run.iter().flat_map(move |piece| {
        let (text, any) = match piece {
            Piece::Text(text) => (&text[..], None),
            Piece::Name => (name, None),
            Piece::AnyOne => ("", Some(None)),
        };
        text.chars().map(Some).chain(any)
    })
}

fn take(
    mut run: impl Iterator<Item = Option<char>>,
    text: &mut impl Iterator<Item = char>,
) -> bool {
    run.all(|wanted| text.next().is_some_and(|found| wanted.is_none_or(|wanted| wanted == found)))
}

/// What follows a run's first occurrence.
fn after<'a>(run: &[Piece], name: &str, text: &'a str) -> Option<&'a str> {
    if let Some(plain) = spell(run, name).collect::<Option<String>>() {
        return text.split_once(&plain).map(|(_, rest)| rest);
    }
    // Bit i of `partial` says that the run's first i + 1 characters end here.
    let (mut fits, mut fit_any, mut last) = (HashMap::<char, u128>::new(), 0, 0);
    for (place, wanted) in (0..).zip(spell(run, name)) {
        last = 1u128.checked_shl(place)?;
        *wanted.map_or(&mut fit_any, |wanted| fits.entry(wanted).or_default()) |= last;
    }
    let (mut rest, mut partial) = (text.chars(), 0u128);
    while partial & last == 0 {
        partial = (partial << 1 | 1) & (fit_any | fits.get(&rest.next()?).copied().unwrap_or(0));
    }
    Some(rest.as_str())
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    fn by_definition(pattern: &[char], text: &[char]) -> bool {
        match (pattern, text) {
            (['*', rest @ ..], _) => (0..=text.len()).any(|n| by_definition(rest, &text[n..])),
            ([p, rest @ ..], [t, more @ ..]) => (*p == '?' || p == t) && by_definition(rest, more),
            _ => pattern.is_empty() && text.is_empty(),
        }
    }

    proptest! {
        #![proptest_config(ProptestConfig { cases: 5000, ..ProptestConfig::default() })]
        #[test]
        fn matching_is_as_defined(source in "[aé*?]{0,8}", text in "[aé]{0,9}") {
            let pattern = Pattern::parse(&source, true).unwrap();
            let expected = by_definition(&Vec::from_iter(source.chars()), &Vec::from_iter(text.chars()));
            prop_assert_eq!(pattern.matches(&text, None), expected);
            let start = String::from_iter(text.chars().take(3));
            prop_assert!(!expected || pattern.may_match(&start, false));
        }
    }

    #[test]
    fn a_pattern_that_makes_backtracking_endless_is_decided() {
        let pattern = Pattern::parse(&("*a?".repeat(2000) + "*b*"), true).unwrap();
        assert!(!pattern.matches(&"a".repeat(100_000), None));
        assert!(Pattern::parse(&format!("*?{}*", "a".repeat(127)), true).is_ok());
        assert!(Pattern::parse(&format!("*?{}*", "a".repeat(128)), true).is_err());
    }

    #[test]
    fn a_variable_is_the_callers_name_and_never_a_wildcard() {
        let pattern = Pattern::parse("home/${aws:username}/${*}*", true).unwrap();
        assert!(pattern.matches("home/ann/*x", Some("ann")));
        assert!(!pattern.matches("home/ann/x", Some("ann")));
        assert!(!pattern.matches("home/bob/*", Some("ann")) && !pattern.matches("home//*", None));
        assert!(!pattern.matches("home/ann/*x", Some("*")));
        assert!(Pattern::parse("${aws:SourceIp}", true).is_err());
        assert!(Pattern::parse("${aws:username", true).is_err());
    }
}
