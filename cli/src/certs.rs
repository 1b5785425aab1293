//! `binom certs`: a cluster's own CA, the certificate of its servers, and its token.

use std::fs;
use std::net::IpAddr;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use binom_platform::datadir::{create_synced, replace_synced};
use binom_platform::transport::CLUSTER_NAME;
use clap::Args;
use itertools::Itertools;
use rcgen::{
    BasicConstraints, CertificateParams, DnType, ExtendedKeyUsagePurpose, IsCa, Issuer, KeyPair,
    KeyUsagePurpose,
};
use serde_json::json;
use tokio_rustls::rustls::pki_types::CertificateDer;
use tokio_rustls::rustls::pki_types::pem::PemObject;
use yasna::parse_der;

use crate::connect::read;
use crate::output;

#[derive(Args)]
pub struct Certs {
    /// Where to put ca.pem, ca.key, server.pem, server.key and token. Those that exist are kept
    dir: PathBuf,
    /// A name or address that S3 clients will reach a gateway by, besides localhost
    #[arg(long, value_delimiter = ',')]
    host: Vec<String>,
    /// Replace the servers' certificate and key, under the same CA. Without --host, it keeps its names
    #[arg(long)]
    renew: bool,
}

pub fn new_token() -> String {
    hex::encode(rand::random::<[u8; 24]>())
}

fn authority() -> CertificateParams {
    let mut params = CertificateParams::default();
    params.distinguished_name.push(DnType::CommonName, "binom cluster CA");
    params.is_ca = IsCa::Ca(BasicConstraints::Constrained(0));
    params.key_usages = vec![KeyUsagePurpose::KeyCertSign, KeyUsagePurpose::CrlSign];
    params
}

/// A new CA's certificate and key, in PEM.
pub fn new_authority() -> Result<(String, String)> {
    let key = KeyPair::generate()?;
    Ok((authority().self_signed(&key)?.pem(), key.serialize_pem()))
}

fn server(hosts: &[String]) -> Result<CertificateParams> {
    let always = [CLUSTER_NAME, "localhost", "*.localhost", "127.0.0.1", "::1"].map(String::from);
    let names = always.iter().chain(hosts).unique().cloned().collect_vec();
    let mut params = CertificateParams::new(names).context("a host's name is not valid")?;
    params.distinguished_name.push(DnType::CommonName, CLUSTER_NAME);
    params.key_usages = vec![KeyUsagePurpose::DigitalSignature];
    params.extended_key_usages = vec![ExtendedKeyUsagePurpose::ServerAuth];
    params.use_authority_key_identifier_extension = true;
    Ok(params)
}

/// A new certificate and key for the servers, in PEM.
pub fn issue(hosts: &[String], ca_key: &str) -> Result<(String, String)> {
    let ca_key = KeyPair::from_pem(ca_key).context("the CA's key is not one in PEM")?;
    let (issuer, key) = (Issuer::new(authority(), ca_key), KeyPair::generate()?);
    Ok((server(hosts)?.signed_by(&key, &issuer)?.pem(), key.serialize_pem()))
}

/// The names and addresses that a directory's `server.pem` is for.
pub fn hosts_in(dir: &Path) -> Result<Vec<String>> {
    let path = dir.join("server.pem");
    let certificate = CertificateDer::from_pem_slice(&read(&path)?).ok();
    let hosts = certificate.and_then(|der| alternative_names(&der));
    hosts.with_context(|| format!("{} is not a certificate that names hosts", path.display()))
}

/// The subjectAltName extension of RFC 5280, section 4.2.1.6.
fn alternative_names(certificate: &[u8]) -> Option<Vec<String>> {
    const EXTENSIONS_TAG: u8 = 0xa3;
    const OBJECT_ID: [u8; 5] = [6, 3, 85, 29, 17];
    let items =
        |der: &[u8]| parse_der(der, |all| all.collect_sequence_of(|one| one.read_der())).ok();
    let content = |der: &[u8]| parse_der(der, |one| one.read_tagged_der()).ok();
    let signed = items(items(certificate)?.first()?)?;
    let extensions = content(signed.iter().find(|item| item.first() == Some(&EXTENSIONS_TAG))?)?;
    let extensions = items(extensions.value())?;
    let mut extensions = extensions.iter().filter_map(|extension| items(extension));
    let extension = extensions.find(|parts| parts.first().is_some_and(|id| *id == OBJECT_ID))?;
    let name = |der: &Vec<u8>| {
        let name = content(der)?;
        match (name.tag().tag_number, name.value()) {
            (2, dns) => String::from_utf8(dns.to_vec()).ok(),
            (7, &[a, b, c, d]) => Some(IpAddr::from([a, b, c, d]).to_string()),
            (7, ip) => Some(IpAddr::from(<[u8; 16]>::try_from(ip).ok()?).to_string()),
            _ => None,
        }
    };
    Some(items(content(extension.last()?)?.value())?.iter().filter_map(name).collect())
}

impl Certs {
    pub fn run(self, json: bool) -> Result<()> {
        let dir = &self.dir;
        server(&self.host)?;
        create_synced(dir).with_context(|| format!("cannot make {}", dir.display()))?;
        let has = |name| dir.join(name).exists();
        let mut written = Vec::new();
        let mut write = |name: &'static str, text: String| {
            written.push(name);
            replace_synced(&dir.join(name), text.as_bytes())
                .with_context(|| format!("cannot write {name}"))
        };
        for (key, certificate) in
            [("ca.key", "ca.pem"), ("server.key", "server.pem"), ("server.pem", "ca.pem")]
        {
            ensure!(
                has(certificate) || !has(key),
                "{} has {key} without {certificate}; give a new directory",
                dir.display()
            );
        }
        if !has("ca.pem") {
            let (certificate, key) = new_authority()?;
            write("ca.key", key)?;
            write("ca.pem", certificate)?;
        }
        if self.renew || !has("server.pem") {
            let ca_key = fs::read_to_string(dir.join("ca.key")).context("cannot read ca.key")?;
            let hosts = match self.host.is_empty() {
                true => hosts_in(dir).unwrap_or_default(),
                false => self.host.clone(),
            };
            let (certificate, key) = issue(&hosts, &ca_key)?;
            write("server.key", key)?;
            write("server.pem", certificate)?;
        } else if !self.host.is_empty() {
            output::remark("server.pem is kept with the names that it has; --renew replaces it");
        }
        if !has("token") {
            write("token", new_token() + "\n")?;
        }
        let text = match written.is_empty() {
            true => format!("{} is complete already", dir.display()),
            false => format!("wrote {} in {}", written.join(", "), dir.display()),
        };
        output::report(json, json!({ "written": written }), &text)
    }
}
