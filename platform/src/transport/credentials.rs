//! The cluster token, which every call carries, and the certificates that keep it secret.

use std::fmt;
use std::str::FromStr;

use rustls_pki_types::pem::PemObject;
use rustls_pki_types::{CertificateDer, PrivateKeyDer};
use subtle::ConstantTimeEq;
use tonic::metadata::{AsciiMetadataValue, MetadataMap};
use tonic::service::Interceptor;
use tonic::transport::{Certificate, ClientTlsConfig, Identity, ServerTlsConfig};
use tonic::{Request, Status};

use super::trace;
use binom_proto::v1::Refusal;

/// The name in every server's certificate. A cluster's CA vouches for membership and not for
/// hosts, so a node may move to any address.
pub const CLUSTER_NAME: &str = "cluster.binom.internal";

#[derive(Clone)]
pub struct Token(AsciiMetadataValue);

impl fmt::Debug for Token {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Token(..)")
    }
}

impl Token {
    pub fn is_in(&self, metadata: &MetadataMap) -> bool {
        let given = metadata.get("authorization").map_or(&[][..], |value| value.as_bytes());
        given.ct_eq(self.0.as_bytes()).into()
    }
}

impl Interceptor for Token {
    fn call(&mut self, mut request: Request<()>) -> Result<Request<()>, Status> {
        request.metadata_mut().insert("authorization", self.0.clone());
        if let Some(id) = trace::current() {
            request.metadata_mut().insert(trace::HEADER, id.into());
        }
        Ok(request)
    }
}

/// What a process shows and what it trusts. It parses from the token alone.
#[derive(Clone)]
pub struct Credentials {
    pub(super) token: Token,
    authority: Option<Certificate>,
    identity: Option<Identity>,
}

impl fmt::Debug for Credentials {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Credentials(..)")
    }
}

impl FromStr for Credentials {
    type Err = Refusal;

    fn from_str(secret: &str) -> Result<Self, Refusal> {
        let invalid = || Refusal::invalid("the token must be printable ASCII, without spaces");
        if secret.is_empty() || !secret.bytes().all(|byte| byte.is_ascii_graphic()) {
            return Err(invalid());
        }
        let mut header: AsciiMetadataValue =
            format!("Bearer {secret}").parse().map_err(|_| invalid())?;
        header.set_sensitive(true);
        Ok(Self { token: Token(header), authority: None, identity: None })
    }
}

fn certificate(pem: &[u8], whose: &str) -> Result<(), Refusal> {
    let first = CertificateDer::from_pem_slice(pem);
    first.map(drop).map_err(|error| {
        Refusal::invalid(format!("{whose} certificate is not one in PEM: {error}"))
    })
}

impl Credentials {
    /// The tokens that are accepted now, the one that is sent first.
    pub fn tokens(&self) -> Vec<Vec<u8>> {
        Vec::from_iter(self.token.0.as_bytes().strip_prefix(b"Bearer ").map(<[u8]>::to_vec))
    }

    /// Calls others over TLS only, and only if this CA has signed their certificate.
    pub fn trusting(self, ca_pem: &[u8]) -> Result<Self, Refusal> {
        certificate(ca_pem, "the CA's")?;
        Ok(Self { authority: Some(Certificate::from_pem(ca_pem)), ..self })
    }

    /// Takes calls over TLS only.
    pub fn presenting(self, certificate_pem: &[u8], key_pem: &[u8]) -> Result<Self, Refusal> {
        certificate(certificate_pem, "the server's")?;
        PrivateKeyDer::from_pem_slice(key_pem)
            .map_err(|_| Refusal::invalid("the key is not one in PEM"))?;
        Ok(Self { identity: Some(Identity::from_pem(certificate_pem, key_pem)), ..self })
    }

    pub(super) fn client_tls(&self) -> Option<ClientTlsConfig> {
        let trusting = |ca| ClientTlsConfig::new().ca_certificate(ca).domain_name(CLUSTER_NAME);
        self.authority.clone().map(|ca| trusting(ca).timeout(super::KEEPALIVE_TIMEOUT))
    }

    pub(super) fn server_tls(&self) -> Option<ServerTlsConfig> {
        let presenting = |identity| ServerTlsConfig::new().identity(identity);
        self.identity.clone().map(|identity| presenting(identity).timeout(super::KEEPALIVE_TIMEOUT))
    }
}
