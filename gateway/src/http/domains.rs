//! Buckets that are named in the host.

use s3s::S3Result;
use s3s::host::{S3Host, VirtualHost};

/// The domains under which buckets are host names. Any other host means path style.
pub struct Domains(pub Vec<String>);

impl S3Host for Domains {
    fn parse_host_header<'a>(&'a self, host: &'a str) -> S3Result<VirtualHost<'a>> {
        let name = host.rsplit_once(':').map_or(host, |(name, _)| name).to_ascii_lowercase();
        let buckets =
            self.0.iter().filter_map(|domain| name.strip_suffix(domain)?.strip_suffix('.'));
        Ok(match buckets.min_by_key(|bucket| bucket.len()).filter(|_| !self.0.contains(&name)) {
            Some(bucket) => VirtualHost::new(host).with_bucket(bucket.to_owned()),
            None => VirtualHost::new(host),
        })
    }
}
