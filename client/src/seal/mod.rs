//! Encryption at rest. Bytes are sealed before they are coded, so only clients ever need a key.
//!
//! ```text
//! master key (a file) --wraps--> data key (the catalog) --HKDF, with a salt--> one blob's key
//!                            or  a customer's key (each request) --/
//! ```
//!
//! - [`stream`] seals a blob in segments under its own key, so that a range can be read alone.
//! - [`keyring`] wraps and unwraps data keys, and [`keys`] keeps them in the catalog. Replacing the
//!   master key only wraps them anew.
//! - [`customer`] has the keys that a request brings along, and that are stored nowhere.
//!
//! The invariant is that no blob's key seals twice: each attempt to write a blob draws a new salt.

mod customer;
mod keyring;
mod keys;
mod stream;

use binom_proto::segments::SALT_BYTES;
use binom_proto::v1::{Encryption, Seal};
use rand::TryRngCore;
use rand::rngs::OsRng;

use crate::{Client, Error, ErrorKind, Result};
pub use customer::CustomerKey;
pub use keys::Keys;
pub use stream::BlobKey;

/// The bytes of a key.
type Secret = [u8; 32];

/// From the kernel each time, since two copies of one virtual machine must not draw the same salt.
fn random<const N: usize>() -> Result<[u8; N]> {
    let mut bytes = [0; N];
    let failed = |_| Error::new(ErrorKind::Other, "the system gives no random numbers");
    OsRng.try_fill_bytes(&mut bytes).map_err(failed)?;
    Ok(bytes)
}

/// How a put is to be encrypted. It is no stable interface.
#[doc(hidden)]
#[derive(Clone, Debug, Default)]
pub enum Sealing {
    /// As its bucket or the cluster has it, which may be not at all.
    #[default]
    ByDefault,
    /// Not at all, for a part of an upload that was started so.
    Plain,
    /// Under the data key of this name. The cluster's own has none.
    Named(String),
    Customer(CustomerKey),
}

impl Sealing {
    /// For more bytes that are to have this encryption.
    pub fn like(encryption: Option<&Encryption>, customer: Option<CustomerKey>) -> Result<Self> {
        Ok(match (encryption, CustomerKey::check(customer, encryption)?) {
            (_, Some(key)) => Self::Customer(key),
            (Some(encryption), None) => Self::Named(encryption.key.clone()),
            (None, None) => Self::Plain,
        })
    }

    /// What a version that is sealed in this way records, given its bucket's default.
    pub(crate) fn encryption(&self, default: Option<&Encryption>) -> Result<Option<Encryption>> {
        Ok(match self {
            Self::ByDefault => default.cloned(),
            Self::Plain => None,
            Self::Named(name) => Some(Encryption { key: name.clone(), ..Encryption::default() }),
            Self::Customer(key) => Some(key.encryption()?),
        })
    }

    /// Whether bytes with this encryption are sealed in this way already.
    pub fn is_met_by(&self, encryption: Option<&Encryption>, default: Option<&Encryption>) -> bool {
        match self {
            Self::Customer(key) => CustomerKey::check(Some(key.clone()), encryption).is_ok(),
            _ => self.encryption(default).is_ok_and(|wanted| wanted.as_ref() == encryption),
        }
    }
}

/// What one blob is sealed with.
#[derive(Clone)]
pub struct Sealer {
    pub encryption: Encryption,
    pub seal: Seal,
    pub key: BlobKey,
}

impl Client {
    /// A new key for a blob, unless it is to be plain. `revision` is the keyring's as of a moment ago.
    pub(crate) async fn sealer(
        &self,
        sealing: &Sealing,
        default: Option<&Encryption>,
        revision: u64,
    ) -> Result<Option<Sealer>> {
        let Some(encryption) = sealing.encryption(default)? else { return Ok(None) };
        let (id, secret) = match sealing {
            Sealing::Customer(key) => (0, key.secret()),
            _ => self.sealing_key(&encryption.key, Some(revision)).await?,
        };
        let seal = Seal { key: id, salt: random::<SALT_BYTES>()?.to_vec().into() };
        Ok(Some(Sealer { encryption, key: BlobKey::derive(&secret, &seal.salt), seal }))
    }

    /// The key of a blob that is stored. A customer's key must have been checked against its version.
    pub(crate) async fn blob_key(
        &self,
        seal: &Seal,
        customer: Option<&CustomerKey>,
    ) -> Result<BlobKey> {
        let secret = match seal.key {
            0 => customer.ok_or_else(customer::missing)?.secret(),
            id => self.data_key(id).await?,
        };
        Ok(BlobKey::derive(&secret, &seal.salt))
    }
}
