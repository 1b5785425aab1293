//! Buckets that are named in the host.

use s3s::S3Result;
use s3s::host::{S3Host, VirtualHost};

/// The domains under which buckets are host names. Any other host means path style.
#[derive(Clone)]
pub struct Domains(pub Vec<String>);

impl Domains {
    /// The bucket that a Host header names.
    pub fn bucket(&self, host: &str) -> Option<String> {
        let name = host.rsplit_once(':').map_or(host, |(name, _)| name).to_ascii_lowercase();
        let buckets =
            self.0.iter().filter_map(|domain| name.strip_suffix(domain)?.strip_suffix('.'));
        // s3s always takes a request to an IP address as path style, and this must agree with it.
        let plain = self.0.contains(&name) || name.parse::<std::net::IpAddr>().is_ok();
        buckets.min_by_key(|bucket| bucket.len()).filter(|_| !plain).map(str::to_owned)
    }
}

impl S3Host for Domains {
    fn parse_host_header<'a>(&'a self, host: &'a str) -> S3Result<VirtualHost<'a>> {
        Ok(match self.bucket(host) {
            Some(bucket) => VirtualHost::new(host).with_bucket(bucket),
            None => VirtualHost::new(host),
        })
    }
}
