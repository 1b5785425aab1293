//! Making presigned links, for `binom share` and the console.
//!
//! A link is a GET of one object with a signature in its query. Nothing is stored for it: it works
//! until it expires, or until the access key that signed it is gone. `auth` verifies it.

use std::cmp::Reverse;
use std::fmt;
use std::str::FromStr;
use std::time::{Duration, SystemTime};

use binom_client::{AccessKey, Client};
use binom_policy::{Fact, Request, Right, Verdict, Version, decide};
use http::Uri;
use percent_encoding::utf8_percent_encode as escape;
use sha2::{Digest, Sha256};

use crate::auth::v4::{ALGORITHM, IN_PATH, IN_QUERY};
use crate::dates;
use crate::keys::Key;
use crate::rulebook::Ruled;
use crate::signing::SigningKey;

/// How long a link works unless its maker says otherwise. It is the aws CLI's default too.
pub const DEFAULT_LIFETIME: Duration = Duration::from_secs(3600);

/// S3's limit.
pub const LONGEST_LIFETIME: Duration = crate::auth::LONGEST_PRESIGN;

/// Gateways take a signature for any region.
const REGION: &str = "us-east-1";

/// Why no link was made.
#[derive(Debug, thiserror::Error)]
#[allow(missing_docs)]
pub enum LinkError {
    #[error("{0}")]
    Address(&'static str),
    #[error("a link must last from 1s to 7d")]
    Lifetime,
    #[error("a link is signed with an access key, and none may read {bucket}")]
    NoReader { bucket: String },
    #[error("no access key has the id or name {0:?}")]
    NoSuchKey(String),
    #[error("several access keys are named {0:?}: give an id")]
    SeveralKeys(String),
    #[error("the access key {key:?} may not read {bucket}")]
    MayNotRead { key: String, bucket: String },
    #[error(
        "the access key {0:?} expires before the link would: choose a shorter time or another key"
    )]
    KeyExpires(String),
    #[error(transparent)]
    Client(#[from] binom_client::Error),
}

/// Where a link's holder reaches a gateway.
#[derive(Clone, Debug)]
pub struct Address {
    scheme: &'static str,
    /// As a browser writes the `Host` header, which is signed: in lower case, with no default port.
    host: String,
}

impl FromStr for Address {
    type Err = LinkError;

    fn from_str(text: &str) -> Result<Self, LinkError> {
        let form = || LinkError::Address("give http://HOST[:PORT] or https://HOST[:PORT]");
        let uri: Uri = text.trim().to_ascii_lowercase().parse().map_err(|_| form())?;
        let (scheme, default_port) = match uri.scheme_str() {
            Some("http") => ("http", 80),
            Some("https") => ("https", 443),
            _ => return Err(form()),
        };
        let name = uri.host().filter(|name| !name.is_empty()).ok_or_else(form)?;
        let port = uri.authority().and_then(|all| all.as_str().strip_prefix(name));
        let port = match port.ok_or_else(form)? {
            "" => default_port,
            port => port.trim_start_matches(':').parse::<u16>().map_err(|_| form())?,
        };
        if uri.path() != "/" || text.contains(['?', '#']) {
            return Err(LinkError::Address("a gateway's address has no path"));
        }
        let host = if port == default_port { name.to_owned() } else { format!("{name}:{port}") };
        Ok(Self { scheme, host })
    }
}

impl fmt::Display for Address {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}://{}", self.scheme, self.host)
    }
}

/// A link to one object.
pub struct Link {
    /// Whoever has this can read the object.
    pub url: String,
    /// When it stops working.
    pub expires: SystemTime,
    /// The access key that signed it. Revoking that key ends the link.
    pub key_id: String,
    /// That key's name.
    pub key_name: String,
}

/// Refuses a lifetime that gateways would refuse.
pub fn check_lifetime(lifetime: Duration) -> Result<Duration, LinkError> {
    let allowed = Duration::from_secs(1)..=LONGEST_LIFETIME;
    allowed.contains(&lifetime).then_some(lifetime).ok_or(LinkError::Lifetime)
}

/// Makes a link to an object that exists. `signer` is an access key's id or name. Without one, it
/// takes the key with the fewest rights that may read the bucket and outlasts the link.
pub async fn share(
    client: &Client,
    gateway: &Address,
    bucket: &str,
    key: &str,
    lifetime: Duration,
    signer: Option<&str>,
) -> Result<Link, LinkError> {
    check_lifetime(lifetime)?;
    let info = client.stat(bucket, key).await?;
    let keys = client.access_keys().await?;
    let rules = Ruled::new(client.rules(bucket).await?);
    let request = Request {
        action: "GetObject",
        right: Right::Read,
        key: Some(key),
        version: Version::Is(info.access.acl(), &info.metadata.tags),
        acl: Default::default(),
        tags: None,
        http: &|_| Fact::Unknown,
    };
    let may_get = |key: &AccessKey| {
        let verdict = decide(Some(&Key::new(key.clone()).caller), &rules.access, request);
        matches!(verdict, Verdict::Allowed | Verdict::Depends)
    };
    let now = SystemTime::now();
    let expires = now + lifetime;
    let signer = match signer {
        Some(wanted) => named(&keys, wanted, bucket, &may_get)?,
        None => narrowest(&keys, bucket, expires, &may_get)?,
    };
    let AccessKey { id, secret, name, .. } = signer;
    if !outlasts(signer, expires) {
        return Err(LinkError::KeyExpires(name.clone()));
    }
    let url = presign(gateway, &format!("{bucket}/{key}"), (id, secret), now, lifetime);
    Ok(Link { url, expires, key_id: id.clone(), key_name: name.clone() })
}

/// Whether an access key still works at that time.
pub fn outlasts(key: &AccessKey, time: SystemTime) -> bool {
    key.expires.is_none_or(|expires| expires >= time)
}

fn named<'a>(
    keys: &'a [AccessKey],
    wanted: &str,
    bucket: &str,
    may_get: &dyn Fn(&AccessKey) -> bool,
) -> Result<&'a AccessKey, LinkError> {
    let by_name = Vec::from_iter(keys.iter().filter(|key| key.name == wanted));
    let key = match (keys.iter().find(|key| key.id == wanted), &by_name[..]) {
        (Some(key), _) | (None, &[key]) => key,
        (None, []) => return Err(LinkError::NoSuchKey(wanted.to_owned())),
        (None, _) => return Err(LinkError::SeveralKeys(wanted.to_owned())),
    };
    match may_get(key) {
        true => Ok(key),
        false => Err(LinkError::MayNotRead { key: wanted.to_owned(), bucket: bucket.to_owned() }),
    }
}

/// A key that only reads is the likeliest to have been made for links. Of equals, the newest is
/// the least likely to be revoked soon. One that only a policy or an ACL lets in comes last.
fn narrowest<'a>(
    keys: &'a [AccessKey],
    bucket: &str,
    until: SystemTime,
    may_get: &dyn Fn(&AccessKey) -> bool,
) -> Result<&'a AccessKey, LinkError> {
    let breadth = |buckets: &[String]| (buckets.iter().any(|name| name == "*"), buckets.len());
    let rank = |key: &&AccessKey| {
        (
            !outlasts(key, until),
            !key.may_read(bucket),
            breadth(&key.write),
            breadth(&key.read),
            Reverse(key.created),
        )
    };
    let readers = keys.iter().filter(|key| may_get(key) && !key.has_expired());
    readers.min_by_key(rank).ok_or_else(|| LinkError::NoReader { bucket: bucket.to_owned() })
}

fn presign(
    gateway: &Address,
    path: &str,
    (id, secret): (&str, &str),
    now: SystemTime,
    lifetime: Duration,
) -> String {
    let date = dates::compact(now.into());
    let steps = [date.get(..8).unwrap_or_default(), REGION, "s3", "aws4_request"];
    let scope = steps.join("/");
    let query = format!(
        "X-Amz-Algorithm={ALGORITHM}&X-Amz-Credential={}&X-Amz-Date={date}&X-Amz-Expires={}\
         &X-Amz-SignedHeaders=host",
        escape(&format!("{id}/{scope}"), IN_QUERY),
        lifetime.as_secs()
    );
    let (signed_path, host) = (escape(path, IN_PATH), &gateway.host);
    let request = format!("GET\n/{signed_path}\n{query}\nhost:{host}\n\nhost\nUNSIGNED-PAYLOAD");
    let text = format!("{ALGORITHM}\n{date}\n{scope}\n{}", hex::encode(Sha256::digest(request)));
    let signature = SigningKey::derive(secret, steps).sign(&text);
    // Browsers resolve `.` and `..` in a path, unless the slashes around them are escaped.
    let has_dots = path.split('/').any(|name| name == "." || name == "..");
    let path = escape(path, if has_dots { IN_QUERY } else { IN_PATH });
    format!("{gateway}/{path}?{query}&X-Amz-Signature={}", signature.as_str())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_address_is_kept_as_a_browser_would_send_it() {
        for (text, kept) in [
            ("HTTPS://S3.Example:443/", "https://s3.example"),
            ("http://s3.example:80", "http://s3.example"),
            ("http://s3.example:443", "http://s3.example:443"),
            (" https://[::1]:9000 ", "https://[::1]:9000"),
        ] {
            assert_eq!(text.parse::<Address>().unwrap().to_string(), kept);
        }
        for bad in [
            "",
            "s3.example",
            "s3.example:9000",
            "s3://bucket",
            "http://",
            "http://:9000",
            "http://s3.example:99999",
            "http://me:secret@s3.example",
            "http://s3.example/bucket",
            "http://s3.example?x",
        ] {
            assert!(bad.parse::<Address>().is_err(), "{bad}");
        }
    }
}
