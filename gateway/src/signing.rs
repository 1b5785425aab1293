//! The keys of signature version 4, and what they sign.

use hmac::{Hmac, KeyInit, Mac};
use sha2::Sha256;
use subtle::ConstantTimeEq;

/// A hash in hexadecimal.
pub struct Hex([u8; 64]);

impl Hex {
    pub fn of(hash: [u8; 32]) -> Self {
        let mut digits = [0; 64];
        hex::encode_to_slice(hash, &mut digits).expect("there are two digits for each byte");
        Self(digits)
    }

    pub fn as_str(&self) -> &str {
        str::from_utf8(&self.0).expect("digits are ASCII")
    }
}

/// The key for one day, region and service.
#[derive(Clone)]
pub struct SigningKey(Hmac<Sha256>);

impl SigningKey {
    /// This costs several times as much as a signature.
    pub fn derive(secret: &str, scope: [&str; 4]) -> Self {
        let new = |key: &[u8]| Self(Hmac::new_from_slice(key).expect("HMAC takes any key"));
        scope.iter().fold(new(format!("AWS4{secret}").as_bytes()), |key, step| new(&key.mac(step)))
    }

    fn mac(&self, text: &str) -> [u8; 32] {
        self.0.clone().chain_update(text).finalize().into_bytes().into()
    }

    pub fn sign(&self, text: &str) -> Hex {
        Hex::of(self.mac(text))
    }

    pub fn signs(&self, text: &str, signature: &str) -> bool {
        self.sign(text).0.ct_eq(signature.as_bytes()).into()
    }
}
