//! A version's lock in the headers of a request, and in those of an answer.

use binom_client::ObjectInfo;
use binom_proto::v1::{LockMode, ObjectLock, Retention};
use http::HeaderMap;
use s3s::dto::ObjectLockLegalHoldStatus;
use s3s::{S3Result, s3_error};
use time::OffsetDateTime;

use super::set_header;
use crate::access::Permit;
use crate::dates;
use crate::translate::text;

const MODE: &str = "x-amz-object-lock-mode";
const UNTIL: &str = "x-amz-object-lock-retain-until-date";
const HOLD: &str = "x-amz-object-lock-legal-hold";

pub fn retention_until(mode: LockMode, until: OffsetDateTime) -> S3Result<Retention> {
    match until > OffsetDateTime::now_utc() {
        true => Ok(Retention { mode: mode.into(), until_ms: dates::to_ms(until) }),
        false => Err(s3_error!(InvalidArgument, "the retain until date must be in the future")),
    }
}

pub fn hold_named(status: &str) -> Option<bool> {
    [true, false].into_iter().find(|&held| hold_name(held) == status)
}

pub fn hold_name(held: bool) -> &'static str {
    if held { ObjectLockLegalHoldStatus::ON } else { ObjectLockLegalHoldStatus::OFF }
}

/// The lock that a request's headers ask for.
pub fn parse(headers: &HeaderMap) -> S3Result<ObjectLock> {
    let retention = match (text(headers, MODE), text(headers, UNTIL)) {
        (None, None) => None,
        (mode, until) => {
            let both = mode.and_then(LockMode::named).zip(until.and_then(dates::parse));
            let unfit = || {
                s3_error!(
                    InvalidArgument,
                    "give GOVERNANCE or COMPLIANCE in {MODE}, and a date in {UNTIL}"
                )
            };
            let (mode, until) = both.ok_or_else(unfit)?;
            Some(retention_until(mode, until)?)
        }
    };
    let held = |status: &str| {
        hold_named(&status.to_ascii_uppercase())
            .ok_or_else(|| s3_error!(InvalidArgument, "{HOLD} must be ON or OFF"))
    };
    Ok(ObjectLock { retention, legal_hold: text(headers, HOLD).map(held).transpose()? })
}

/// Adds a version's lock to an answer, as far as the requester may see it.
pub fn describe(permit: &Permit, info: &ObjectInfo, headers: &mut HeaderMap) {
    let may =
        |operation| permit.for_operation(operation).and_then(|it| it.require_on(info)).is_ok();
    if let Some(retention) = info.lock.retention.filter(|_| may("GetObjectRetention")) {
        set_header(headers, MODE, retention.mode().name());
        set_header(headers, UNTIL, &dates::iso(dates::of_ms(retention.until_ms)));
    }
    if let Some(held) = info.lock.legal_hold.filter(|_| may("GetObjectLegalHold")) {
        set_header(headers, HOLD, hold_name(held));
    }
}
