//! The catalog's keyring: reading it, remembering it, and changing it.

use std::sync::Arc;

use binom_platform::transport::{Credentials, MasterKey};
use binom_proto::limits::check_name;
use binom_proto::v1::change::Operation;
use binom_proto::v1::{Keyring, Nothing, SetKeyring};
use parking_lot::Mutex;

use super::{Secret, keyring};
use crate::{Client, Error, ErrorKind, Result};

/// Each failed attempt means that another change has succeeded.
const ATTEMPTS: usize = 100;

/// The master keys, and the keyring as it was last read. Data keys stay wrapped between uses.
pub struct Keys {
    credentials: Credentials,
    known: Mutex<Arc<Keyring>>,
}

impl Keys {
    pub fn new(credentials: Credentials) -> Self {
        Self { credentials, known: Mutex::default() }
    }

    fn masters(&self) -> Arc<[MasterKey]> {
        self.credentials.master_keys()
    }
}

/// Works out a change to the keyring. Its revision is filled in.
type Edit<'a> = dyn Fn(&Keyring, &[MasterKey]) -> Result<SetKeyring> + Sync + 'a;

/// Adds the cluster's own key if there is none yet, and otherwise checks that it can be opened.
fn founding(ring: &Keyring, masters: &[MasterKey]) -> Result<SetKeyring> {
    let keys = match keyring::current(ring, "") {
        Some(key) => keyring::unwrap(key, masters).map(|_| Vec::new())?,
        None => vec![keyring::addition(ring, "", masters)?],
    };
    Ok(SetKeyring { keys, ..SetKeyring::default() })
}

impl Client {
    /// Gives this client and its clones the text of a master key file. Without it, they can neither
    /// put into a bucket that encrypts nor read what it has encrypted.
    pub fn set_master_keys(&self, text: &str) -> Result<()> {
        Ok(self.0.keys.credentials.replace_master_keys(text)?)
    }

    /// The keyring as it is now. It is no stable interface.
    #[doc(hidden)]
    pub async fn keyring(&self) -> Result<Arc<Keyring>> {
        let ring = Arc::new(self.0.coordinator.get_keyring(Nothing {}).await?);
        *self.0.keys.known.lock() = ring.clone();
        Ok(ring)
    }

    async fn change_keyring(&self, edit: &Edit<'_>) -> Result<()> {
        let mut attempts = 1..ATTEMPTS;
        loop {
            let ring = self.keyring().await?;
            let set =
                SetKeyring { revision: ring.revision, ..edit(&ring, &self.0.keys.masters())? };
            if set.keys.is_empty() && set.encrypts_all.is_none() {
                return Ok(());
            }
            match self.0.leases.change(Operation::SetKeyring(set)).await {
                Err(e)
                    if e.kind() == ErrorKind::PreconditionFailed && attempts.next().is_some() => {}
                stored => return stored.map(drop),
            }
        }
    }

    /// The id and the secret of the key that seals under this name. The remembered keyring is used
    /// if it has this `revision`.
    pub(super) async fn sealing_key(
        &self,
        name: &str,
        revision: Option<u64>,
    ) -> Result<(u64, Secret)> {
        let mut ring = self.0.keys.known.lock().clone();
        if Some(ring.revision) != revision || keyring::current(&ring, name).is_none() {
            ring = self.keyring().await?;
        }
        if name.is_empty() && keyring::current(&ring, name).is_none() {
            self.change_keyring(&founding).await?;
            ring = self.keyring().await?;
        }
        let key = keyring::current(&ring, name).ok_or_else(|| {
            let message =
                format!("there is no encryption key {name:?}; `binom encryption create` makes one");
            Error::new(ErrorKind::NoSuchEncryptionKey, message)
        })?;
        Ok((key.id, keyring::unwrap(key, &self.0.keys.masters())?))
    }

    pub(super) async fn data_key(&self, id: u64) -> Result<Secret> {
        let find = |ring: &Keyring| {
            let key = ring.keys.iter().find(|key| key.id == id);
            keyring::unwrap(
                key.ok_or_else(|| Error::malformed("a data key is missing"))?,
                &self.0.keys.masters(),
            )
        };
        let known = self.0.keys.known.lock().clone();
        match find(&known) {
            Err(_) => find(&*self.keyring().await?),
            found => found,
        }
    }

    /// Fails unless this client can seal under the key of this name. The cluster's own, which has
    /// none, is made if need be. It is no stable interface.
    #[doc(hidden)]
    pub async fn check_encryption_key(&self, name: &str) -> Result<()> {
        self.sealing_key(name, None).await.map(drop)
    }

    /// Makes a named key. It is no stable interface.
    #[doc(hidden)]
    pub async fn create_encryption_key(&self, name: &str) -> Result<()> {
        check_name("key", name)?;
        let add = |ring: &Keyring, masters: &[MasterKey]| match keyring::current(ring, name) {
            Some(_) => {
                Err(Error::new(ErrorKind::Invalid, format!("the encryption key {name:?} exists")))
            }
            None => Ok(SetKeyring {
                keys: vec![keyring::addition(ring, name, masters)?],
                ..SetKeyring::default()
            }),
        };
        self.change_keyring(&add).await
    }

    /// Puts all data keys under the last of the master keys. It is no stable interface.
    #[doc(hidden)]
    pub async fn rotate_master_key(&self) -> Result<()> {
        let rotate = |ring: &Keyring, masters: &[MasterKey]| {
            Ok(SetKeyring { keys: keyring::rotation(ring, masters)?, ..SetKeyring::default() })
        };
        self.change_keyring(&rotate).await
    }

    /// Says whether buckets without a default of their own encrypt. It is no stable interface.
    #[doc(hidden)]
    pub async fn encrypt_all(&self, on: bool) -> Result<()> {
        let set = |ring: &Keyring, masters: &[MasterKey]| {
            let base = if on { founding(ring, masters)? } else { SetKeyring::default() };
            Ok(SetKeyring { encrypts_all: Some(on), ..base })
        };
        self.change_keyring(&set).await?;
        crate::write::outlast_offers().await;
        Ok(())
    }
}
