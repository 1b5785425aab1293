//! Dates, in the spellings that clients write.

use binom_proto::limits::LATEST_TIME_MS;
use time::format_description::well_known::{Iso8601, Rfc2822, Rfc3339};
use time::macros::format_description;
use time::{OffsetDateTime, PrimitiveDateTime, UtcOffset};

const WEEKDAYS: [&str; 7] = ["mon", "tue", "wed", "thu", "fri", "sat", "sun"];

/// HTTP's three forms, those of mail, and ISO 8601. Without a zone it is UTC.
pub fn parse(text: &str) -> Option<OffsetDateTime> {
    // Old browsers add `; length=N`.
    let text = text.split(';').next()?.trim().trim_matches('"');
    let iso = || {
        let text = text.replacen(' ', "T", 1);
        (OffsetDateTime::parse(&text, &Rfc3339).ok())
            .or_else(|| OffsetDateTime::parse(&text, &Iso8601::DEFAULT).ok())
            .or_else(|| Some(PrimitiveDateTime::parse(&text, &Iso8601::DEFAULT).ok()?.assume_utc()))
    };
    let date = iso().or_else(|| OffsetDateTime::parse(&as_mail(text)?, &Rfc2822).ok())?;
    date.checked_to_offset(UtcOffset::UTC).filter(|date| date.year() >= 0)
}

/// Rewrites a date that names its month as `DAY MONTH YEAR TIME ZONE`.
fn as_mail(text: &str) -> Option<String> {
    let mut words = Vec::from_iter(text.split([' ', ',']).filter(|word| !word.is_empty()));
    let first = words.first()?.to_ascii_lowercase();
    if WEEKDAYS.iter().any(|day| first.starts_with(day)) {
        words.remove(0);
    }
    let dashed = words.first()?.split('-');
    let words = Vec::from_iter(dashed.chain(words[1..].iter().copied()));
    let named = |word: &str| word.starts_with(char::is_alphabetic);
    let (day, month, year, time, rest) = match words[..] {
        [month, day, time, zone, year] if named(month) && named(zone) => {
            (day, month, year, time, Some(zone))
        }
        [month, day, time, year] if time.contains(':') => (day, month, year, time, None),
        [month, day, year, time, ref rest @ ..] if named(month) => {
            (day, month, year, time, rest.first().copied())
        }
        [day, month, year, time, ref rest @ ..] => (day, month, year, time, rest.first().copied()),
        _ => return None,
    };
    let zone = match rest.unwrap_or_default().to_ascii_uppercase().replace(':', "") {
        zone if ["", "UTC", "Z"].contains(&&zone[..]) => "GMT".to_owned(),
        zone if zone.len() > 3 => zone.trim_start_matches(char::is_alphabetic).to_owned(),
        zone => zone,
    };
    Some(format!("{day} {} {year} {time} {zone}", month.get(..3)?))
}

/// As HTTP writes it.
pub fn http(date: impl Into<OffsetDateTime>) -> String {
    let form = format_description!(
        "[weekday repr:short], [day] [month repr:short] [year] [hour]:[minute]:[second] GMT"
    );
    date.into().format(form).unwrap_or_default()
}

/// As S3 writes it in XML.
pub fn iso(date: OffsetDateTime) -> String {
    let form =
        format_description!("[year]-[month]-[day]T[hour]:[minute]:[second].[subsecond digits:3]Z");
    date.format(form).unwrap_or_default()
}

/// Milliseconds since 1970, rounded up. An earlier date gives zero.
pub fn to_ms(date: OffsetDateTime) -> u64 {
    u128::try_from(date.unix_timestamp_nanos()).map_or(0, |nanos| nanos.div_ceil(1_000_000) as u64)
}

/// The reverse, up to the last date that can be written.
pub fn of_ms(milliseconds: u64) -> OffsetDateTime {
    OffsetDateTime::UNIX_EPOCH + std::time::Duration::from_millis(milliseconds.min(LATEST_TIME_MS))
}

/// As signature version 4 writes it.
pub fn compact(date: OffsetDateTime) -> String {
    date.format(format_description!("[year][month][day]T[hour][minute][second]Z"))
        .unwrap_or_default()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_spelling_of_one_moment_is_read() {
        for text in [
            "Mon, 03 Feb 2020 04:05:06 GMT",
            "Mon, 3 Feb 2020 04:05:06 GMT",
            "mon, 03 feb 2020 04:05:06 gmt",
            "Mon, 03 Feb 2020 04:05:06 UTC",
            "Mon, 03 Feb 2020 04:05:06 +0000",
            "Mon, 03 Feb 2020 04:05:06 -0000",
            "Mon, 03 Feb 2020 05:05:06 +0100",
            "Mon, 03 Feb 2020 04:05:06 GMT+00:00",
            "Sun, 02 Feb 2020 23:05:06 EST",
            "Mon, 03 Feb 2020 04:05:06 GMT; length=5",
            "Mon, 03-Feb-2020 04:05:06 GMT",
            "03 February 2020 04:05:06",
            "Monday, 03-Feb-20 04:05:06 GMT",
            "Mon Feb  3 04:05:06 2020",
            "Mon Feb 03 04:05:06 UTC 2020",
            "Mon Feb 03 2020 05:05:06 GMT+0100 (Central European Standard Time)",
            "2020-02-03T04:05:06Z",
            "2020-02-03T05:05:06.000+01:00",
            "2020-02-03 04:05:06",
            "20200203T040506Z",
        ] {
            assert_eq!(parse(text).map(compact).as_deref(), Some("20200203T040506Z"), "{text}");
        }
        assert_eq!(http(parse("20200203T040506Z").unwrap()), "Mon, 03 Feb 2020 04:05:06 GMT");
    }

    #[test]
    fn what_is_no_date_is_not_guessed_at() {
        for text in ["", "0", "-1", "never", "Mon", "Mon, 31 Feb 2020 04:05:06 GMT", "é é é é é"]
        {
            assert_eq!(parse(text), None, "{text}");
        }
    }
}
