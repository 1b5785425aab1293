//! The cluster token, which every call carries, and the certificates that keep it secret. A client
//! may also have master keys.
//!
//! They can be replaced while a process runs. So nothing keeps a copy: each call asks for the
//! token, and each new connection for the certificates. Connections that are open stay open.

use std::fmt;
use std::str::FromStr;
use std::sync::Arc;

use binom_proto::v1::{Refusal, SecretsReport};
use parking_lot::{Mutex, RwLock};
use tokio_rustls::rustls::server::{ClientHello, ResolvesServerCert};
use tokio_rustls::rustls::sign::CertifiedKey;
use tokio_rustls::rustls::{ClientConfig, ServerConfig};
use tonic::metadata::MetadataMap;
use tonic::service::Interceptor;
use tonic::{Request, Status};

use super::callers::{Callers, Host};
use super::master_keys::MasterKey;
use super::tls::{self, Authorities, CLUSTER_NAME};
use super::tokens::Tokens;
use super::trace;

#[derive(Clone)]
struct Secrets {
    tokens: Tokens,
    authorities: Option<Arc<Authorities>>,
    identity: Option<Arc<CertifiedKey>>,
    master_keys: Arc<[MasterKey]>,
}

impl Secrets {
    /// The fingerprint of the trusted CA that has signed its own certificate.
    fn signer(&self) -> Option<&str> {
        self.authorities.as_ref()?.signer(self.identity.as_ref()?)
    }
}

struct Shared {
    secrets: RwLock<Secrets>,
    problems: Mutex<Vec<String>>,
    callers: Callers,
}

/// What a process shows and what it trusts. It parses from a token, or from a token file's text.
/// Its clones all see a replacement.
#[derive(Clone)]
pub struct Credentials(Arc<Shared>);

impl fmt::Debug for Credentials {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Credentials(..)")
    }
}

impl FromStr for Credentials {
    type Err = Refusal;

    fn from_str(text: &str) -> Result<Self, Refusal> {
        let (tokens, master_keys) = (Tokens::parse(text)?, Arc::default());
        Ok(Self::new(Secrets { tokens, authorities: None, identity: None, master_keys }))
    }
}

impl Credentials {
    fn new(secrets: Secrets) -> Self {
        let (problems, callers) = Default::default();
        Self(Arc::new(Shared { secrets: RwLock::new(secrets), problems, callers }))
    }

    fn secrets(&self) -> Secrets {
        self.0.secrets.read().clone()
    }

    /// Calls others over TLS only, and only if one of these CAs has signed their certificate.
    pub fn trusting(self, ca_pem: &[u8]) -> Result<Self, Refusal> {
        let authorities = Some(Arc::new(Authorities::parse(ca_pem)?));
        Ok(Self::new(Secrets { authorities, ..self.secrets() }))
    }

    /// Takes calls over TLS only.
    pub fn presenting(self, certificate_pem: &[u8], key_pem: &[u8]) -> Result<Self, Refusal> {
        let identity = Some(tls::identity(certificate_pem, key_pem)?);
        Ok(Self::new(Secrets { identity, ..self.secrets() }))
    }

    /// The tokens that are accepted now. The first is the one that is sent.
    pub fn tokens(&self) -> Vec<Vec<u8>> {
        self.0.secrets.read().tokens.all().iter().map(|token| token.secret().to_vec()).collect()
    }

    /// Takes the tokens of a token file's text. After an error, nothing has changed.
    pub fn replace_tokens(&self, text: &str) -> Result<(), Refusal> {
        let mut secrets = self.0.secrets.write();
        secrets.tokens = secrets.tokens.successor(text)?;
        Ok(())
    }

    /// The master keys, in the order of their file.
    pub fn master_keys(&self) -> Arc<[MasterKey]> {
        self.0.secrets.read().master_keys.clone()
    }

    /// Takes the keys of a master key file's text. After an error, nothing has changed.
    pub fn replace_master_keys(&self, text: &str) -> Result<(), Refusal> {
        self.0.secrets.write().master_keys = MasterKey::parse_all(text)?.into();
        Ok(())
    }

    /// Takes the CAs, and the certificate with its key. After an error, nothing has changed.
    ///
    /// A process that the cluster calls is `called`. It refuses a certificate that it would not
    /// accept itself, since others would not either.
    pub fn replace_certificates(
        &self,
        ca_pem: Option<&[u8]>,
        identity_pem: Option<(&[u8], &[u8])>,
        called: bool,
    ) -> Result<(), Refusal> {
        let mut next = self.secrets();
        if let Some(pem) = ca_pem {
            next.authorities = Some(Arc::new(Authorities::parse(pem)?));
        }
        if let Some((certificate, key)) = identity_pem {
            next.identity = Some(tls::identity(certificate, key)?);
        }
        if called && next.signer().is_none() {
            return Err(Refusal::invalid(format!(
                "the certificate is not signed by a trusted CA, has expired, or lacks the name \
                 {CLUSTER_NAME}"
            )));
        }
        let mut secrets = self.0.secrets.write();
        (secrets.authorities, secrets.identity) = (next.authorities, next.identity);
        Ok(())
    }

    /// Notes why the process does not use what is in its files, for [`Self::report`].
    pub fn set_problems(&self, problems: Vec<String>) {
        *self.0.problems.lock() = problems;
    }

    /// The problems of the processes that have checked in with this one, a line for each.
    pub fn problems_reported(&self) -> Vec<String> {
        self.0.callers.problems()
    }

    /// What it runs with, by fingerprint.
    pub fn report(&self) -> SecretsReport {
        let secrets = self.secrets();
        SecretsReport {
            tokens: secrets.tokens.all().iter().map(|token| token.fingerprint.clone()).collect(),
            authorities: secrets.authorities.iter().flat_map(|all| all.fingerprints()).collect(),
            signed_by: secrets.signer().unwrap_or_default().to_owned(),
            problems: self.0.problems.lock().clone(),
            master_keys: secrets.master_keys.iter().map(|key| key.fingerprint.clone()).collect(),
        }
    }

    /// The settings for serving HTTPS, if there is a certificate. They follow its replacements.
    pub fn https(&self) -> Result<Option<Arc<ServerConfig>>, Refusal> {
        self.server_tls(&[])
    }

    pub(super) fn server_tls(
        &self,
        protocols: &[&[u8]],
    ) -> Result<Option<Arc<ServerConfig>>, Refusal> {
        self.secrets().identity.map(|_| tls::server(Arc::new(self.clone()), protocols)).transpose()
    }

    pub(super) fn client_tls(&self) -> Option<Arc<ClientConfig>> {
        Some(self.0.secrets.read().authorities.as_ref()?.config.clone())
    }

    pub(super) fn callers(&self) -> &Callers {
        &self.0.callers
    }

    /// Whether a call that was let through would still be.
    pub(super) fn accepts(&self, metadata: &MetadataMap) -> bool {
        self.0.secrets.read().tokens.find(metadata).is_some()
    }

    /// Lets a call through if it carries one of the tokens.
    pub(super) fn check(&self, request: Request<()>) -> Result<Request<()>, Status> {
        let secrets = self.0.secrets.read();
        let token = secrets.tokens.find(request.metadata());
        if token.is_none() || secrets.tokens.all().len() > 1 {
            self.0.callers.used(token.map_or("", |token| &token.fingerprint), Host::of(&request));
        }
        let refused = || Status::unauthenticated("the cluster token is missing or wrong");
        token.map(|_| request).ok_or_else(refused)
    }
}

impl ResolvesServerCert for Credentials {
    fn resolve(&self, _: ClientHello<'_>) -> Option<Arc<CertifiedKey>> {
        self.0.secrets.read().identity.clone()
    }
}

impl Interceptor for Credentials {
    fn call(&mut self, mut request: Request<()>) -> Result<Request<()>, Status> {
        request.metadata_mut().insert("authorization", self.0.secrets.read().tokens.header());
        if let Some(id) = trace::current() {
            request.metadata_mut().insert(trace::HEADER, id.into());
        }
        Ok(request)
    }
}
