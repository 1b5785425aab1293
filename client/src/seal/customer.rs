//! Keys that the client keeps, as in S3's SSE-C.

use std::fmt;

use binom_proto::v1::Encryption;
use ring::hmac::{self, HMAC_SHA256};

use super::{Secret, random};
use crate::{Error, ErrorKind, Result};

const SALT_BYTES: usize = 16;

/// A key that comes with each request. It is no stable interface.
#[doc(hidden)]
#[derive(Clone)]
pub struct CustomerKey(Secret);

impl fmt::Debug for CustomerKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("CustomerKey(..)")
    }
}

pub(super) fn missing() -> Error {
    let message = "the object is encrypted under a key that its writer keeps (SSE-C), and that key was not given";
    Error::new(ErrorKind::CustomerKey, message)
}

impl CustomerKey {
    pub fn new(secret: [u8; 32]) -> Self {
        Self(secret)
    }

    pub(super) fn secret(&self) -> Secret {
        self.0
    }

    fn signing(&self) -> hmac::Key {
        hmac::Key::new(HMAC_SHA256, &self.0)
    }

    /// What a version records, so that a wrong key is told from damage.
    pub(super) fn encryption(&self) -> Result<Encryption> {
        let salt = random::<SALT_BYTES>()?;
        let tag = hmac::sign(&self.signing(), &[b"binom check", &salt[..]].concat());
        Ok(Encryption { key: String::new(), customer_check: [&salt, tag.as_ref()].concat().into() })
    }

    /// Returns the key that was given, if a version with this encryption needs just that.
    pub fn check(given: Option<Self>, encryption: Option<&Encryption>) -> Result<Option<Self>> {
        let stored = encryption.and_then(|it| it.customer_check.split_at_checked(SALT_BYTES));
        let message = match (&given, stored) {
            (None, None) => return Ok(None),
            (None, Some(_)) => return Err(missing()),
            (Some(_), None) => {
                "a key was given, but the object is not encrypted under a customer's key"
            }
            (Some(key), Some((salt, tag))) => {
                if hmac::verify(&key.signing(), &[b"binom check", salt].concat(), tag).is_ok() {
                    return Ok(given);
                }
                "the key that was given is not the one that the object is encrypted under"
            }
        };
        Err(Error::new(ErrorKind::CustomerKey, message))
    }

    /// What stands in for an MD5, which would let anyone who can list confirm a guess of the content.
    pub(crate) fn etag(&self, md5: [u8; 16]) -> String {
        hex::encode(
            &hmac::sign(&self.signing(), &[b"binom etag", &md5[..]].concat()).as_ref()[..16],
        )
    }
}
