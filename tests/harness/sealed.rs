//! Encrypting a test's bucket, and looking for its plain text on the disks.

use binom_client::{BucketSettings, Client};
use binom_proto::v1::Encryption;

use super::{BUCKET, Cluster, TOKEN, disk};

/// The cluster's clients have it. Its commands do not.
pub const MASTER_KEY: &str = "6d61737465722d6b65792d666f722d74657374732d6f6e6c792d303132333435";

pub fn client(endpoint: &str) -> Client {
    let client = Client::new(endpoint, TOKEN).unwrap();
    client.set_master_keys(MASTER_KEY).unwrap();
    client
}

impl Cluster {
    /// Whatever is put from now on is encrypted.
    pub async fn encrypt(&self) {
        let settings = BucketSettings::default().encryption(Some(Encryption::default()));
        self.client.set_bucket(BUCKET, settings).await.unwrap();
    }

    /// Whether any file of any process has these bytes.
    pub fn shows(&self, needles: &[&[u8]]) -> bool {
        disk::names(&self.path("")).iter().any(|name| {
            let file = std::fs::read(self.path(name)).unwrap_or_default();
            needles.iter().any(|needle| memchr::memmem::find(&file, needle).is_some())
        })
    }

    /// The same for the start and the end of the stored objects whose keys begin like this.
    pub fn shows_plain_text(&self, prefix: &str) -> bool {
        let objects =
            self.stored.iter().filter(|(key, bytes)| key.starts_with(prefix) && bytes.len() >= 16);
        let needles = Vec::from_iter(
            objects.flat_map(|(_, bytes)| [&bytes[..16], &bytes[bytes.len() - 16..]]),
        );
        assert!(!needles.is_empty());
        self.shows(&needles)
    }
}
