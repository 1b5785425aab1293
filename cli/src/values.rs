//! The values that people type: locations, ranges, sizes, times and codes.

use std::fmt;
use std::str::FromStr;
use std::time::Duration;

use binom_client::ByteRange;
use binom_code::Code;

/// The arguments are wrong in a way that only the command could tell. The exit status is 2.
#[derive(Debug)]
pub struct Usage(pub String);

impl fmt::Display for Usage {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

impl std::error::Error for Usage {}

/// `BUCKET/KEY`, in which the key may be empty or only a prefix.
#[derive(Clone, Debug, PartialEq)]
pub struct Location {
    pub bucket: String,
    pub key: String,
}

impl FromStr for Location {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let bare = text.strip_prefix("s3://").unwrap_or(text);
        match bare.split_once('/').unwrap_or((bare, "")) {
            ("", _) => Err("it must begin with a bucket's name".into()),
            (bucket, key) => Ok(Self { bucket: bucket.into(), key: key.into() }),
        }
    }
}

impl fmt::Display for Location {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}/{}", self.bucket, self.key)
    }
}

impl Location {
    /// The key, for a command that needs one.
    pub fn object(&self) -> Result<&str, Usage> {
        match self.key.is_empty() {
            true => Err(Usage(format!("{:?} names no object: give BUCKET/KEY", self.bucket))),
            false => Ok(&self.key),
        }
    }

    /// The prefix of the tree that it names. `logs` means `logs/`, and never takes in `logs2`.
    pub fn folder(&self) -> String {
        let slash = if self.key.is_empty() || self.key.ends_with('/') { "" } else { "/" };
        format!("{}{slash}", self.key)
    }
}

pub fn bucket(text: &str) -> Result<String, String> {
    let location: Location = text.parse()?;
    location
        .key
        .is_empty()
        .then_some(location.bucket)
        .ok_or_else(|| "a bucket's name has no '/'".into())
}

/// `FIRST-LAST`, `FIRST-` or `-LENGTH`, as in HTTP.
pub fn range(text: &str) -> Result<ByteRange, String> {
    const FORMS: &str = "give FIRST-LAST, FIRST- or -LENGTH, in bytes from 0";
    let number = |text: &str| text.parse::<u64>().map_err(|_| FORMS.to_owned());
    match text.strip_prefix("bytes=").unwrap_or(text).split_once('-').ok_or(FORMS)? {
        ("", length) if number(length)? > 0 => Ok(ByteRange::last(number(length)?)),
        (first, "") => Ok((number(first)?..).into()),
        (first, last) if number(first)? <= number(last)? => {
            Ok((number(first)?..=number(last)?).into())
        }
        _ => Err("the range ends before it begins".into()),
    }
}

pub fn size(text: &str) -> Result<u64, String> {
    let parsed = text.parse::<bytesize::ByteSize>();
    parsed.map(|size| size.0).map_err(|_| "give a size such as 4096, 64KiB or 20MiB".into())
}

pub fn positive_size(text: &str) -> Result<u64, String> {
    size(text)
        .and_then(|size| if size > 0 { Ok(size) } else { Err("it must be above zero".into()) })
}

/// Bytes a second, with or without `/s`.
pub fn rate(text: &str) -> Result<u64, String> {
    positive_size(text.strip_suffix("/s").unwrap_or(text))
}

/// A gateway's budget.
pub fn memory(text: &str) -> Result<usize, String> {
    let least = binom_platform::budget::LEAST_BYTES;
    let bytes = usize::try_from(size(text)?).ok().filter(|&bytes| bytes >= least);
    bytes.ok_or_else(|| format!("give at least {}MiB", least >> 20))
}

pub fn size_or_max(text: &str) -> Result<u64, String> {
    if text == "max" { Ok(u64::MAX) } else { size(text).map_err(|forms| forms + ", or max") }
}

/// A time, with its units in any case. A lone `M` is months to some and minutes to others.
pub fn duration(text: &str) -> Result<Duration, String> {
    if text.split(|c: char| !c.is_alphabetic()).any(|unit| unit == "M") {
        return Err("M is ambiguous: write m or min for minutes, or months".into());
    }
    let parsed = humantime::parse_duration(&text.to_lowercase());
    parsed.map_err(|_| "give a time such as 500ms, 10s, 5m or 7d".into())
}

/// How long to wait for someone who has fallen silent. Below a second, a busy machine's own pauses
/// would use it up.
pub fn timeout(text: &str) -> Result<Duration, String> {
    let (time, allowed) = (duration(text)?, Duration::from_secs(1)..=Duration::from_secs(86_400));
    allowed.contains(&time).then_some(time).ok_or_else(|| "it must be from 1s to 1d".into())
}

/// A code that objects can be stored with.
pub fn storage_code(text: &str) -> Result<&'static Code, String> {
    text.parse().and_then(Code::shared).map_err(|error| error.to_string())
}

/// An origin as browsers send it. Any other spelling would never match.
pub fn origin(text: &str) -> Result<String, String> {
    let text = text.trim().trim_end_matches('/').to_ascii_lowercase();
    let host = text.split_once("://").map(|(_, host)| host);
    if text != "*" && host.is_none_or(|host| host.is_empty() || host.contains(['/', ' '])) {
        return Err("give * or SCHEME://HOST[:PORT], without a path".into());
    }
    binom_policy::cors::check_pattern("origin", &text).map_err(|fault| fault.0)?;
    Ok(text)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn keys_are_kept_exactly() {
        for key in ["a//b", "/", "dir/", "s3://x", " "] {
            let expected = Location { bucket: "b".into(), key: key.into() };
            assert_eq!(format!("b/{key}").parse(), Ok(expected.clone()));
            assert_eq!(format!("s3://b/{key}").parse(), Ok(expected));
        }
        assert!("/key".parse::<Location>().is_err() && "s3://".parse::<Location>().is_err());
    }

    #[test]
    fn times_are_taken_in_any_case_unless_that_is_ambiguous() {
        for (text, seconds) in [
            ("1H", 3600),
            ("10m", 600),
            ("10MIN", 600),
            ("2 Days", 172_800),
            ("1h30m", 5400),
            ("3000MS", 3),
        ] {
            assert_eq!(duration(text), Ok(Duration::from_secs(seconds)), "{text}");
        }
        assert_eq!(duration("1month"), Ok(Duration::from_secs(2_630_016)));
        for ambiguous in ["10M", "1H30M", "10 M 5s"] {
            assert!(duration(ambiguous).unwrap_err().contains("ambiguous"), "{ambiguous}");
        }
    }

    #[test]
    fn ranges_are_inclusive_as_in_http() {
        assert_eq!(range("0-0"), Ok((0..1).into()));
        assert_eq!(range("bytes=5-9"), Ok((5..10).into()));
        assert_eq!(range("5-"), Ok((5..).into()));
        assert_eq!(range("-8"), Ok(ByteRange::last(8)));
        for bad in ["", "-", "5", "9-5", "-0", "a-b", "1-2-3", "1--2", "0-99999999999999999999"] {
            assert!(range(bad).is_err(), "{bad}");
        }
    }
}
