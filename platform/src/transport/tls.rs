//! Certificates, and the TLS handshakes that use them.

use std::io;
use std::sync::{Arc, LazyLock};

use binom_proto::v1::Refusal;
use rustls_pki_types::pem::PemObject;
use rustls_pki_types::{CertificateDer, PrivateKeyDer, ServerName, UnixTime};
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::time::timeout;
use tokio_rustls::rustls::client::{verify_server_cert_signed_by_trust_anchor, verify_server_name};
use tokio_rustls::rustls::crypto::{CryptoProvider, ring};
use tokio_rustls::rustls::server::{ParsedCertificate, ResolvesServerCert};
use tokio_rustls::rustls::sign::CertifiedKey;
use tokio_rustls::rustls::{self, ClientConfig, RootCertStore, ServerConfig};
use tokio_rustls::{TlsAcceptor, TlsConnector};

use super::{KEEPALIVE_TIMEOUT, fingerprint};

/// The name in every server's certificate. A cluster's CA vouches for membership and not for
/// hosts, so a node may move to any address.
pub const CLUSTER_NAME: &str = "cluster.binom.internal";

/// What a handshake calls HTTP/2. Nodes and coordinators agree to it, and gateways do not.
pub const H2: &[u8] = b"h2";

#[allow(
    deprecated,
    reason = "ring has no post-quantum key exchange, but builds with a C compiler alone"
)]
static PROVIDER: LazyLock<Arc<CryptoProvider>> = LazyLock::new(|| ring::default_provider().into());

/// A connection, with or without TLS.
pub trait Io: AsyncRead + AsyncWrite + Send + Unpin {}

impl<T: AsyncRead + AsyncWrite + Send + Unpin> Io for T {}

fn cluster_name() -> ServerName<'static> {
    ServerName::try_from(CLUSTER_NAME).expect("it is a DNS name")
}

fn certificates(pem: &[u8], whose: &str) -> Result<Vec<CertificateDer<'static>>, Refusal> {
    // The parser's own errors are dumps of bytes.
    let all: Result<Vec<_>, _> = CertificateDer::pem_slice_iter(pem).collect();
    all.ok().filter(|all| !all.is_empty()).ok_or_else(|| {
        Refusal::invalid(format!("{whose} certificate is not one in PEM, or is cut short"))
    })
}

/// A certificate chain and its key.
pub fn identity(certificate_pem: &[u8], key_pem: &[u8]) -> Result<Arc<CertifiedKey>, Refusal> {
    let chain = certificates(certificate_pem, "the server's")?;
    let key = PrivateKeyDer::from_pem_slice(key_pem)
        .map_err(|_| Refusal::invalid("the key is not one in PEM"))?;
    CertifiedKey::from_der(chain, key, &PROVIDER).map(Arc::new).map_err(|error| match error {
        rustls::Error::InconsistentKeys(_) => {
            Refusal::invalid("the certificate and its key do not fit")
        }
        other => Refusal::invalid(format!("the certificate or its key cannot be used: {other}")),
    })
}

/// The CAs that a process trusts.
pub struct Authorities {
    /// Each by itself, with its fingerprint.
    each: Vec<(String, RootCertStore)>,
    pub config: Arc<ClientConfig>,
}

impl Authorities {
    pub fn parse(pem: &[u8]) -> Result<Self, Refusal> {
        let (mut each, mut all) = (Vec::new(), RootCertStore::empty());
        for certificate in certificates(pem, "the CA's")? {
            let (name, mut alone) = (fingerprint(&certificate), RootCertStore::empty());
            // A bundle may hold others' certificates, of kinds that are not supported.
            if alone.add(certificate).is_ok() {
                all.roots.extend(alone.roots.clone());
                each.push((name, alone));
            }
        }
        if each.is_empty() {
            return Err(Refusal::invalid("the CA's certificate is damaged"));
        }
        let builder = ClientConfig::builder_with_provider(PROVIDER.clone());
        let builder = builder.with_safe_default_protocol_versions().map_err(Refusal::invalid)?;
        let mut config = builder.with_root_certificates(all).with_no_client_auth();
        config.alpn_protocols.push(H2.into());
        Ok(Self { each, config: config.into() })
    }

    pub fn fingerprints(&self) -> Vec<String> {
        self.each.iter().map(|(name, _)| name.clone()).collect()
    }

    /// The one on whose word a caller would accept this certificate now.
    pub fn signer(&self, identity: &CertifiedKey) -> Option<&str> {
        let (own, chain) = identity.cert.split_first()?;
        let own = ParsedCertificate::try_from(own).ok()?;
        verify_server_name(&own, &cluster_name()).ok()?;
        let (now, known) = (UnixTime::now(), PROVIDER.signature_verification_algorithms.all);
        let has_signed = |root: &RootCertStore| {
            verify_server_cert_signed_by_trust_anchor(&own, root, chain, now, known).is_ok()
        };
        self.each.iter().find(|(_, root)| has_signed(root)).map(|(name, _)| &name[..])
    }
}

/// A server's settings. It asks for its certificate at each handshake.
pub fn server(
    certificate: Arc<dyn ResolvesServerCert>,
    protocols: &[&[u8]],
) -> Result<Arc<ServerConfig>, Refusal> {
    let builder = ServerConfig::builder_with_provider(PROVIDER.clone());
    let builder = builder.with_safe_default_protocol_versions().map_err(Refusal::invalid)?;
    let mut config = builder.with_no_client_auth().with_cert_resolver(certificate);
    config.alpn_protocols = protocols.iter().map(|protocol| protocol.to_vec()).collect();
    Ok(config.into())
}

pub async fn accept(config: Arc<ServerConfig>, socket: Box<dyn Io>) -> io::Result<Box<dyn Io>> {
    Ok(Box::new(timeout(KEEPALIVE_TIMEOUT, TlsAcceptor::from(config).accept(socket)).await??))
}

/// Returns the connection, and whether its server speaks HTTP/2.
pub async fn connect(
    config: Arc<ClientConfig>,
    socket: Box<dyn Io>,
) -> io::Result<(Box<dyn Io>, bool)> {
    let handshake = TlsConnector::from(config).connect(cluster_name(), socket);
    let socket = timeout(KEEPALIVE_TIMEOUT, handshake).await?.map_err(explain)?;
    let is_h2 = socket.get_ref().1.alpn_protocol() == Some(H2);
    Ok((Box::new(socket), is_h2))
}

fn explain(error: io::Error) -> io::Error {
    match error.get_ref().and_then(|inner| inner.downcast_ref::<rustls::Error>()) {
        Some(rustls::Error::InvalidCertificate(why)) => io::Error::other(format!(
            "the CA in BINOM_TLS_CA does not vouch for its certificate ({why}), so one of the two \
             is out of date, or it is not a process of this cluster"
        )),
        _ => error,
    }
}
