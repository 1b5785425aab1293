//! `binom certs`: a cluster's own CA, the certificate of its servers, and its token.

use std::fs;
use std::path::PathBuf;

use anyhow::{Context, Result, ensure};
use binom_platform::datadir::{create_synced, replace_synced};
use binom_platform::transport::CLUSTER_NAME;
use clap::Args;
use rcgen::{
    BasicConstraints, CertificateParams, DnType, ExtendedKeyUsagePurpose, IsCa, Issuer, KeyPair,
    KeyUsagePurpose,
};
use serde_json::json;

use crate::output;

#[derive(Args)]
pub struct Certs {
    /// Where to put ca.pem, ca.key, server.pem, server.key and token. Those that exist are kept
    dir: PathBuf,
    /// A name or address that S3 clients will reach a gateway by, besides localhost
    #[arg(long, value_delimiter = ',')]
    host: Vec<String>,
    /// Replace the servers' certificate and key, under the same CA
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

fn server(hosts: &[String]) -> Result<CertificateParams> {
    let always = [CLUSTER_NAME, "localhost", "*.localhost", "127.0.0.1", "::1"].map(String::from);
    let mut params =
        CertificateParams::new([&always, hosts].concat()).context("a host's name is not valid")?;
    params.distinguished_name.push(DnType::CommonName, CLUSTER_NAME);
    params.key_usages = vec![KeyUsagePurpose::DigitalSignature];
    params.extended_key_usages = vec![ExtendedKeyUsagePurpose::ServerAuth];
    params.use_authority_key_identifier_extension = true;
    Ok(params)
}

impl Certs {
    pub fn run(self, json: bool) -> Result<()> {
        let (dir, server) = (&self.dir, server(&self.host)?);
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
            let key = KeyPair::generate()?;
            write("ca.key", key.serialize_pem())?;
            write("ca.pem", authority().self_signed(&key)?.pem())?;
        }
        if self.renew || !has("server.pem") {
            let ca_key = fs::read_to_string(dir.join("ca.key")).context("cannot read ca.key")?;
            let (issuer, key) =
                (Issuer::new(authority(), KeyPair::from_pem(&ca_key)?), KeyPair::generate()?);
            let certificate = server.signed_by(&key, &issuer)?;
            write("server.key", key.serialize_pem())?;
            write("server.pem", certificate.pem())?;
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
