//! A bucket's lifecycle rules in S3's XML, and the headers that say when something is due.

use std::time::SystemTime;

use binom_client::ObjectInfo;
use binom_proto::lifecycle::{self, Schedule, Standing};
use binom_proto::limits::DAY_MS;
use binom_proto::v1::{self, Age, LifecycleFilter, Rules};
use http::HeaderMap;
use percent_encoding::utf8_percent_encode as escape;
use s3s::dto::*;
use s3s::{S3Request, S3Result, s3_error};

use super::{Api, Reply, metadata, reply, rules, set_header};
use crate::access::Permit;
use crate::auth::v4::IN_QUERY;
use crate::dates;

const MAX_TAGS: usize = 10;

fn amount<T: TryFrom<i64>>(given: Option<impl Into<i64>>) -> S3Result<Option<T>> {
    let negative = |_| s3_error!(InvalidArgument, "a lifecycle rule has a negative number");
    given.map(|number| T::try_from(number.into()).map_err(negative)).transpose()
}

/// At most one of two places may give a value.
fn either<T>(one: Option<T>, other: Option<T>) -> S3Result<Option<T>> {
    match (one, other) {
        (Some(_), Some(_)) => {
            Err(s3_error!(MalformedXML, "a lifecycle rule has a prefix or a size twice"))
        }
        (one, other) => Ok(one.or(other)),
    }
}

fn filter_of(
    prefix: Option<String>,
    filter: Option<LifecycleRuleFilter>,
) -> S3Result<LifecycleFilter> {
    let bare = filter.is_none() && prefix.is_some();
    let outer = filter.unwrap_or_default();
    let and = outer.and.unwrap_or_default();
    let tags = outer.tag.into_iter().chain(and.tags.unwrap_or_default()).collect();
    let prefixes = [prefix, outer.prefix, and.prefix];
    let empty = prefixes.iter().any(Option::is_some).then(String::new);
    Ok(LifecycleFilter {
        prefix: prefixes
            .into_iter()
            .map(|it| it.filter(|text| !text.is_empty()))
            .try_fold(None, either)?
            .or(empty),
        tags: metadata::of_tag_set(tags, MAX_TAGS)?,
        larger_than: amount(either(outer.object_size_greater_than, and.object_size_greater_than)?)?,
        smaller_than: amount(either(outer.object_size_less_than, and.object_size_less_than)?)?,
        bare,
    })
}

fn parse(rule: LifecycleRule) -> S3Result<v1::LifecycleRule> {
    let enabled = match rule.status.as_str() {
        ExpirationStatus::ENABLED => true,
        ExpirationStatus::DISABLED => false,
        _ => return Err(s3_error!(MalformedXML, "a rule's status must be Enabled or Disabled")),
    };
    let transitions = rule.transitions.unwrap_or_default();
    let mut dates = transitions.iter().filter_map(|transition| transition.date.clone());
    if dates.any(|date| !dates::to_ms(date.into()).is_multiple_of(DAY_MS)) {
        return Err(s3_error!(InvalidArgument, "a date must be at midnight in UTC"));
    } else if !transitions.is_empty()
        || rule.noncurrent_version_transitions.is_some_and(|all| !all.is_empty())
    {
        return Err(s3_error!(
            NotImplemented,
            "there is one storage class, so transitions are not supported"
        ));
    }
    // An action that lacks its days is refused as one of zero days.
    let age = |days: Option<i32>| amount(days.or(Some(0))).map(|days| days.map(Age::days));
    let (expiration, noncurrent) =
        (rule.expiration.unwrap_or_default(), rule.noncurrent_version_expiration);
    Ok(v1::LifecycleRule {
        id: rule
            .id
            .filter(|id| !id.is_empty())
            .unwrap_or_else(|| format!("{:032x}", rand::random::<u128>())),
        enabled,
        filter: Some(filter_of(rule.prefix, rule.filter)?),
        expire_after: amount(expiration.days)?.map(Age::days),
        expire_on_ms: expiration.date.map(|date| dates::to_ms(date.into())),
        lone_markers: expiration.expired_object_delete_marker,
        noncurrent_kept: amount(noncurrent.as_ref().and_then(|it| it.newer_noncurrent_versions))?
            .unwrap_or(0),
        noncurrent_after: noncurrent.map_or(Ok(None), |it| age(it.noncurrent_days))?,
        abort_after: rule
            .abort_incomplete_multipart_upload
            .map_or(Ok(None), |it| age(it.days_after_initiation))?,
    })
}

fn shown_filter(filter: LifecycleFilter) -> LifecycleRuleFilter {
    let [object_size_greater_than, object_size_less_than] =
        [filter.larger_than, filter.smaller_than]
            .map(|size| size.map(|size| size.try_into().unwrap_or(i64::MAX)));
    let (prefix, mut tags) = (filter.prefix, metadata::tag_set(&filter.tags));
    let parts =
        [prefix.is_some(), object_size_greater_than.is_some(), object_size_less_than.is_some()];
    if tags.len() + parts.into_iter().filter(|&given| given).count() <= 1 {
        return LifecycleRuleFilter {
            and: None,
            object_size_greater_than,
            object_size_less_than,
            prefix,
            tag: tags.pop(),
        };
    }
    let and = LifecycleRuleAndOperator {
        object_size_greater_than,
        object_size_less_than,
        prefix,
        tags: Some(tags),
    };
    LifecycleRuleFilter { and: Some(and), ..Default::default() }
}

fn show(rule: v1::LifecycleRule) -> LifecycleRule {
    // S3 has no shorter age than a day, and a tool may put these rules back.
    let days = |age: Age| {
        age.days.saturating_add(age.seconds.div_ceil(86_400)).try_into().unwrap_or(i32::MAX)
    };
    let expiration = LifecycleExpiration {
        date: rule.expire_on_ms.map(|date| dates::of_ms(date).into()),
        days: rule.expire_after.map(days),
        expired_object_delete_marker: rule.lone_markers,
    };
    let (filter, kept) = (rule.filter.unwrap_or_default(), rule.noncurrent_kept as i32);
    let status = if rule.enabled { ExpirationStatus::ENABLED } else { ExpirationStatus::DISABLED };
    LifecycleRule {
        id: Some(rule.id),
        status: ExpirationStatus::from_static(status),
        prefix: filter.prefix.clone().filter(|_| filter.bare),
        filter: (!filter.bare).then(|| shown_filter(filter)),
        expiration: (expiration != LifecycleExpiration::default()).then_some(expiration),
        noncurrent_version_expiration: rule.noncurrent_after.map(|age| {
            NoncurrentVersionExpiration {
                newer_noncurrent_versions: (kept > 0).then_some(kept),
                noncurrent_days: Some(days(age)),
            }
        }),
        abort_incomplete_multipart_upload: rule
            .abort_after
            .map(|age| AbortIncompleteMultipartUpload { days_after_initiation: Some(days(age)) }),
        noncurrent_version_transitions: None,
        transitions: None,
    }
}

pub async fn get(
    api: &Api,
    request: S3Request<GetBucketLifecycleConfigurationInput>,
) -> Reply<GetBucketLifecycleConfigurationOutput> {
    let pick = |rules: Rules| Some(rules.lifecycle).filter(|all| !all.is_empty());
    let rules =
        Some(rules::setting(api, &request.extensions, pick).await?.into_iter().map(show).collect());
    reply(GetBucketLifecycleConfigurationOutput { rules, ..Default::default() })
}

pub async fn put(
    api: &Api,
    request: S3Request<PutBucketLifecycleConfigurationInput>,
) -> Reply<PutBucketLifecycleConfigurationOutput> {
    let given = request.input.lifecycle_configuration.unwrap_or_default().rules;
    let parsed = given.into_iter().map(parse).collect::<S3Result<Vec<_>>>()?;
    if parsed.is_empty() {
        return Err(s3_error!(MalformedXML, "give at least one rule"));
    }
    lifecycle::check(&parsed).map_err(|refusal| s3_error!(InvalidArgument, "{refusal}"))?;
    rules::store(api, &request.extensions, &|rules| rules.lifecycle.clone_from(&parsed)).await
}

pub async fn delete(
    api: &Api,
    request: S3Request<DeleteBucketLifecycleInput>,
) -> Reply<DeleteBucketLifecycleOutput> {
    rules::store(api, &request.extensions, &|rules| rules.lifecycle.clear()).await
}

fn schedule(permit: &Permit) -> Schedule<'_> {
    Schedule { rules: &permit.who.bucket.stored.rules.lifecycle, day_ms: DAY_MS }
}

/// Adds to an answer when the current version of the request's key expires.
pub fn describe(permit: &Permit, info: &ObjectInfo, headers: &mut HeaderMap) {
    let (schedule, (key, None)) = (schedule(permit), permit.target()) else { return };
    if schedule.rules.is_empty() {
        return;
    }
    let metadata = Some(v1::Metadata { tags: info.metadata.tags.clone(), ..Default::default() });
    let modified_ms = dates::to_ms(info.modified.into());
    let version = v1::Version { size: info.size, modified_ms, metadata, ..Default::default() };
    if let Some((due_ms, rule)) = schedule.due(key, &version, Standing::Current) {
        let (date, id) = (dates::http(dates::of_ms(due_ms)), escape(&rule.id, IN_QUERY));
        set_header(
            headers,
            "x-amz-expiration",
            &format!("expiry-date=\"{date}\", rule-id=\"{id}\""),
        );
    }
}

/// The same for an upload.
pub fn describe_upload(permit: &Permit, began: SystemTime, headers: &mut HeaderMap) {
    if let Some((due_ms, rule)) =
        schedule(permit).upload_due(permit.target().0, dates::to_ms(began.into()))
    {
        set_header(headers, "x-amz-abort-date", &dates::http(dates::of_ms(due_ms)));
        set_header(headers, "x-amz-abort-rule-id", &escape(&rule.id, IN_QUERY).to_string());
    }
}
