//! The `Range` header.

use s3s::dto::Range;

/// One range of bytes. As in S3, anything else is ignored, and the whole object is sent.
pub fn parse(header: &str) -> Option<Range> {
    let (unit, range) = header.split_once('=')?;
    let (first, last) =
        range.split_once('-').filter(|_| unit.trim().eq_ignore_ascii_case("bytes"))?;
    let number = |text: &str| {
        let digits = !text.is_empty() && text.bytes().all(|byte| byte.is_ascii_digit());
        digits.then(|| text.parse().unwrap_or(i64::MAX) as u64)
    };
    match (first.trim(), last.trim()) {
        ("", length) => Some(Range::Suffix { length: number(length)? }),
        (first, "") => Some(Range::Int { first: number(first)?, last: None }),
        (first, last) => {
            let (first, last) = (number(first)?, number(last)?);
            (first <= last).then_some(Range::Int { first, last: Some(last) })
        }
    }
}
