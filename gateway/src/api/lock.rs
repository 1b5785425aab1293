//! Object lock: a bucket's configuration, and a version's retention and legal hold.
//!
//! The catalog enforces them. The gateway decides who may bypass governance mode or lift a hold.

use binom_client::{BucketSettings, Target};
use binom_proto::v1::{BucketLock, LockMode, ObjectLock, Retention};
use http::{HeaderMap, StatusCode};
use s3s::dto::*;
use s3s::{S3Request, S3Result, s3_error};

use super::lock_headers::{self, hold_name, hold_named, retention_until};
use super::settings::no_such_setting;
use super::{Api, Reply, open, parse_version, reply, rules};
use crate::access::Permit;
use crate::dates;
use crate::error::{self, OrS3};
use crate::translate::text;

/// A header that says `true` or `false`.
pub fn flag(headers: &HeaderMap, name: &str) -> S3Result<bool> {
    let given = text(headers, name).unwrap_or("false").to_ascii_lowercase();
    given.parse().map_err(|_| s3_error!(InvalidArgument, "{name} must be true or false"))
}

/// A target that bypasses governance mode, if the request asks for that and may. Tools ask whether
/// or not anything is locked, so one that may not is only treated as if it had not asked.
pub fn bypassing(target: Target, permit: &Permit, headers: &HeaderMap) -> S3Result<Target> {
    let asks = flag(headers, "x-amz-bypass-governance-retention")?;
    match asks && permit.for_operation("BypassGovernanceRetention")?.require().is_ok() {
        true => Ok(target.bypass_governance()),
        false => Ok(target),
    }
}

async fn require_lock(api: &Api, permit: &Permit) -> S3Result<()> {
    // Object lock is never taken away, so only its absence can be out of date.
    if permit.who.bucket.stored.lock.is_none()
        && rules::stored(api, permit.bucket()).await?.lock.is_none()
    {
        return Err(s3_error!(InvalidRequest, "Bucket is missing Object Lock Configuration"));
    }
    Ok(())
}

/// The lock that a request wants its new version to have, if it may set that.
pub async fn of_request(
    api: &Api,
    permit: &Permit,
    headers: &HeaderMap,
) -> S3Result<Option<ObjectLock>> {
    let mut lock = lock_headers::parse(headers)?;
    lock.legal_hold = lock.legal_hold.filter(|&held| held);
    if lock.retention.is_some() {
        permit.for_operation("PutObjectRetention")?.require()?;
    }
    if lock.legal_hold.is_some() {
        permit.for_operation("PutObjectLegalHold")?.require()?;
    }
    if lock == ObjectLock::default() {
        return Ok(None);
    }
    require_lock(api, permit).await.map(|()| Some(lock))
}

pub async fn configuration(
    api: &Api,
    request: S3Request<GetObjectLockConfigurationInput>,
) -> Reply<GetObjectLockConfigurationOutput> {
    let permit = Permit::of(&request.extensions)?;
    let lock =
        rules::stored(api, permit.bucket()).await?.lock.ok_or_else(|| no_such_setting(permit))?;
    let [days, years] = [lock.days, lock.years].map(|count| (count > 0).then_some(count as i32));
    let mode = Some(ObjectLockRetentionMode::from_static(lock.mode().name()));
    let default_retention = Some(DefaultRetention { days, years, mode });
    let configuration = ObjectLockConfiguration {
        object_lock_enabled: Some(ObjectLockEnabled::from_static(ObjectLockEnabled::ENABLED)),
        rule: (lock.mode != 0).then_some(ObjectLockRule { default_retention }),
    };
    reply(GetObjectLockConfigurationOutput { object_lock_configuration: Some(configuration) })
}

fn default_of(DefaultRetention { days, years, mode }: DefaultRetention) -> S3Result<BucketLock> {
    let mode = mode
        .and_then(|mode| LockMode::named(mode.as_str()))
        .filter(|_| days.is_some() != years.is_some());
    let malformed = || {
        s3_error!(
            MalformedXML,
            "a default retention is GOVERNANCE or COMPLIANCE, for days or for years"
        )
    };
    let [days, years] = [days, years].map(|count| count.unwrap_or(0).max(0) as u32);
    let lock = BucketLock { mode: mode.ok_or_else(malformed)?.into(), days, years };
    lock.check().map(|()| lock).map_err(|refusal| {
        let mut answer = error::custom("InvalidRetentionPeriod", StatusCode::BAD_REQUEST);
        answer.set_message(refusal.message);
        answer
    })
}

pub async fn configure(
    api: &Api,
    request: S3Request<PutObjectLockConfigurationInput>,
) -> Reply<PutObjectLockConfigurationOutput> {
    let ObjectLockConfiguration { object_lock_enabled, rule } =
        request.input.object_lock_configuration.unwrap_or_default();
    if object_lock_enabled.is_none_or(|status| status.as_str() != ObjectLockEnabled::ENABLED) {
        return Err(s3_error!(MalformedXML, "ObjectLockEnabled must be Enabled"));
    }
    let lock =
        rule.map(|rule| default_of(rule.default_retention.unwrap_or_default())).transpose()?;
    let settings = BucketSettings::default().lock(lock.unwrap_or_default());
    rules::set(api, Permit::of(&request.extensions)?, settings).await?;
    reply(PutObjectLockConfigurationOutput::default())
}

/// One part of the lock of the version that a request names.
async fn shown<T>(api: &Api, permit: &Permit, pick: fn(ObjectLock) -> Option<T>) -> S3Result<T> {
    permit.require_possible()?;
    require_lock(api, permit).await?;
    pick(open::for_info(api, permit).await?.info().lock).ok_or_else(|| {
        let mut answer = error::custom("NoSuchObjectLockConfiguration", StatusCode::NOT_FOUND);
        answer.set_message("the version has no such lock");
        answer
    })
}

async fn change(api: &Api, permit: &Permit, headers: &HeaderMap, lock: ObjectLock) -> S3Result<()> {
    let (key, version) = permit.target();
    let target = parse_version(version)?.into_iter().fold(Target::from(key), Target::version);
    api.client
        .set_lock(permit.bucket(), bypassing(target, permit, headers)?, lock)
        .await
        .or_s3()
        .map(drop)
}

pub async fn retention(
    api: &Api,
    request: S3Request<GetObjectRetentionInput>,
) -> Reply<GetObjectRetentionOutput> {
    let found = shown(api, Permit::of(&request.extensions)?, |lock| lock.retention).await?;
    let retention = ObjectLockRetention {
        mode: Some(ObjectLockRetentionMode::from_static(found.mode().name())),
        retain_until_date: Some(dates::of_ms(found.until_ms).into()),
    };
    reply(GetObjectRetentionOutput { retention: Some(retention) })
}

pub async fn set_retention(
    api: &Api,
    request: S3Request<PutObjectRetentionInput>,
) -> Reply<PutObjectRetentionOutput> {
    let permit = Permit::of(&request.extensions)?;
    require_lock(api, permit).await?;
    let ObjectLockRetention { mode, retain_until_date } =
        request.input.retention.unwrap_or_default();
    let retention = match (mode.map(|mode| LockMode::named(mode.as_str())), retain_until_date) {
        (None, None) => Retention::default(),
        (Some(Some(mode)), Some(until)) => retention_until(mode, until.into())?,
        _ => {
            return Err(s3_error!(
                MalformedXML,
                "a retention is GOVERNANCE or COMPLIANCE, with a date"
            ));
        }
    };
    let lock = ObjectLock { retention: Some(retention), legal_hold: None };
    let permit = permit.clone().with_lock(lock);
    permit.require()?;
    change(api, &permit, &request.headers, lock).await?;
    reply(PutObjectRetentionOutput::default())
}

pub async fn hold(
    api: &Api,
    request: S3Request<GetObjectLegalHoldInput>,
) -> Reply<GetObjectLegalHoldOutput> {
    let held = shown(api, Permit::of(&request.extensions)?, |lock| lock.legal_hold).await?;
    let status = Some(ObjectLockLegalHoldStatus::from_static(hold_name(held)));
    reply(GetObjectLegalHoldOutput { legal_hold: Some(ObjectLockLegalHold { status }) })
}

pub async fn set_hold(
    api: &Api,
    request: S3Request<PutObjectLegalHoldInput>,
) -> Reply<PutObjectLegalHoldOutput> {
    let permit = Permit::of(&request.extensions)?;
    require_lock(api, permit).await?;
    let status = request.input.legal_hold.and_then(|hold| hold_named(hold.status?.as_str()));
    let held = status.ok_or_else(|| s3_error!(MalformedXML, "a legal hold is ON or OFF"))?;
    let lock = ObjectLock { retention: None, legal_hold: Some(held) };
    let permit = permit.clone().with_lock(lock);
    permit.require()?;
    if !held {
        let refused = |_| {
            s3_error!(
                AccessDenied,
                "lifting a legal hold needs a key with every right, or a policy that allows it"
            )
        };
        permit.for_operation("LiftLegalHold")?.require().map_err(refused)?;
    }
    change(api, &permit, &request.headers, lock).await?;
    reply(PutObjectLegalHoldOutput::default())
}
