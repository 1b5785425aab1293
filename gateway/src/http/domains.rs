//! Buckets that are named in the host.

use s3s::S3Result;
use s3s::host::{S3Host, VirtualHost};

/// The domains under which buckets are host names. Any other host means path style.
#[derive(Clone)]
pub struct Domains(pub Vec<String>);

impl Domains {
    /// The bucket that a Host header names.
    pub fn bucket(&self, host: &str) -> Option<String> {
        let name = name_in(host);
        let buckets =
            self.0.iter().filter_map(|domain| name.strip_suffix(domain)?.strip_suffix('.'));
        let bucket = buckets.min_by_key(|bucket| bucket.len());
        bucket.filter(|_| !self.is_plain(&name)).map(str::to_owned)
    }

    /// The same for a website, whose bucket may also have the whole name.
    pub fn site(&self, host: &str) -> Option<String> {
        self.bucket(host).or_else(|| Some(name_in(host)).filter(|name| !self.is_plain(name)))
    }

    /// s3s always takes a request to an IP address as path style, and this must agree with it.
    fn is_plain(&self, name: &String) -> bool {
        self.0.contains(name) || name.starts_with('[') || name.parse::<std::net::IpAddr>().is_ok()
    }
}

fn name_in(host: &str) -> String {
    host.rsplit_once(':').map_or(host, |(name, _)| name).to_ascii_lowercase()
}

impl S3Host for Domains {
    fn parse_host_header<'a>(&'a self, host: &'a str) -> S3Result<VirtualHost<'a>> {
        Ok(match self.bucket(host) {
            Some(bucket) => VirtualHost::new(host).with_bucket(bucket),
            None => VirtualHost::new(host),
        })
    }
}
