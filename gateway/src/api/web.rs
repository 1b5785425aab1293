//! A bucket's CORS rules and its website configuration. `http` puts them to use.

use binom_proto::limits::MAX_KEY_BYTES;
use binom_proto::v1::{CorsRule, Rules, Website};
use http::uri::Authority;
use s3s::dto::*;
use s3s::{S3Request, S3Result, s3_error};

use super::rules::{setting, store};
use super::{Api, Reply, reply};

fn unless_empty<T: Default + PartialEq>(value: T) -> Option<T> {
    Some(value).filter(|value| *value != T::default())
}

pub async fn cors(api: &Api, request: S3Request<GetBucketCorsInput>) -> Reply<GetBucketCorsOutput> {
    let rules = setting(api, &request.extensions, |rules| unless_empty(rules.cors)).await?;
    let shown = |rule: CorsRule| CORSRule {
        id: unless_empty(rule.id),
        allowed_origins: rule.origins,
        allowed_methods: rule.methods,
        allowed_headers: unless_empty(rule.headers),
        expose_headers: unless_empty(rule.exposed),
        max_age_seconds: rule.max_age_seconds.map(|age| age.try_into().unwrap_or(i32::MAX)),
    };
    reply(GetBucketCorsOutput { cors_rules: Some(rules.into_iter().map(shown).collect()) })
}

pub async fn set_cors(
    api: &Api,
    request: S3Request<PutBucketCorsInput>,
) -> Reply<PutBucketCorsOutput> {
    let stored = |rule: CORSRule| {
        let age = rule.max_age_seconds.map(u32::try_from).transpose();
        S3Result::Ok(CorsRule {
            id: rule.id.unwrap_or_default(),
            origins: rule.allowed_origins,
            methods: rule.allowed_methods,
            headers: rule.allowed_headers.unwrap_or_default(),
            exposed: rule.expose_headers.unwrap_or_default(),
            max_age_seconds: age.map_err(|_| s3_error!(InvalidRequest, "an age is negative"))?,
        })
    };
    let given = request.input.cors_configuration.cors_rules;
    let cors = given.into_iter().map(stored).collect::<S3Result<Vec<_>>>()?;
    store(api, &request.extensions, &|rules| rules.cors = cors.clone()).await
}

pub async fn delete_cors(
    api: &Api,
    request: S3Request<DeleteBucketCorsInput>,
) -> Reply<DeleteBucketCorsOutput> {
    store(api, &request.extensions, &|rules| rules.cors.clear()).await
}

pub async fn website(
    api: &Api,
    request: S3Request<GetBucketWebsiteInput>,
) -> Reply<GetBucketWebsiteOutput> {
    let site = setting(api, &request.extensions, |rules| rules.website).await?;
    let protocol = unless_empty(site.redirect_protocol).map(Protocol::from);
    let redirect = |host_name| RedirectAllRequestsTo { host_name, protocol };
    reply(GetBucketWebsiteOutput {
        index_document: unless_empty(site.index).map(|suffix| IndexDocument { suffix }),
        error_document: unless_empty(site.error).map(|key| ErrorDocument { key }),
        redirect_all_requests_to: unless_empty(site.redirect_host).map(redirect),
        routing_rules: None,
    })
}

fn checked(given: WebsiteConfiguration) -> S3Result<Website> {
    if given.routing_rules.is_some_and(|rules| !rules.is_empty()) {
        return Err(s3_error!(NotImplemented, "routing rules are not supported"));
    }
    let is_key = |key: &str| (1..=MAX_KEY_BYTES).contains(&key.len());
    match (given.index_document, given.error_document, given.redirect_all_requests_to) {
        (None, None, Some(RedirectAllRequestsTo { host_name, protocol })) => {
            let protocol = protocol.as_ref().map_or("", Protocol::as_str).to_owned();
            let is_host = host_name.parse::<Authority>().is_ok() && !host_name.contains('@');
            if !is_host || !is_key(&host_name) || !["", "http", "https"].contains(&&protocol[..]) {
                return Err(s3_error!(InvalidArgument, "redirect to a host, by http or https"));
            }
            Ok(Website {
                redirect_host: host_name,
                redirect_protocol: protocol,
                ..Default::default()
            })
        }
        (Some(IndexDocument { suffix }), error, None) => {
            let error = error.map(|document| document.key);
            if !is_key(&suffix) || suffix.contains('/') || !error.as_deref().is_none_or(is_key) {
                let message = "the documents must be keys, and the index can have no slash";
                return Err(s3_error!(InvalidArgument, "{message}"));
            }
            Ok(Website { index: suffix, error: error.unwrap_or_default(), ..Default::default() })
        }
        _ => {
            Err(s3_error!(InvalidArgument, "give an IndexDocument, or only RedirectAllRequestsTo"))
        }
    }
}

pub async fn set_website(
    api: &Api,
    request: S3Request<PutBucketWebsiteInput>,
) -> Reply<PutBucketWebsiteOutput> {
    let site = checked(request.input.website_configuration)?;
    store(api, &request.extensions, &|rules: &mut Rules| rules.website = Some(site.clone())).await
}

pub async fn delete_website(
    api: &Api,
    request: S3Request<DeleteBucketWebsiteInput>,
) -> Reply<DeleteBucketWebsiteOutput> {
    store(api, &request.extensions, &|rules| rules.website = None).await
}
