//! The steps of a change, as edits of the directory that `binom certs` made.
//!
//! `token` and `ca.pem` are both lists whose first entry is the one in use. From `add` until
//! `switch`, the new entry is also in a file of its own. That tells it from an old one, so a step
//! that is repeated or was interrupted cannot go backwards.

use std::fs;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use binom_platform::datadir::replace_synced;
use binom_platform::transport::{Credentials, fingerprint};
use tokio_rustls::rustls::pki_types::CertificateDer;
use tokio_rustls::rustls::pki_types::pem::PemObject;

use super::Kind;
use crate::certs;
use crate::connect::read;

const NEXT_CA_KEY: &str = "ca.key.next";
const END_OF_CERTIFICATE: &str = "-----END CERTIFICATE-----";

/// The names of the files that the hosts need anew.
type Written = Vec<&'static str>;

/// A token or a CA's certificate.
#[derive(Clone)]
struct Entry {
    id: String,
    /// As it is written in its file, without the last line's end.
    text: String,
}

/// The tokens or the CAs of a directory.
pub struct Stock {
    pub kind: Kind,
    dir: PathBuf,
    /// Never empty.
    entries: Vec<Entry>,
    /// The one that is added and not yet used.
    next: Option<Entry>,
}

/// The list's file, and the new entry's.
fn names(kind: Kind) -> (&'static str, &'static str) {
    match kind {
        Kind::Token => ("token", "token.next"),
        Kind::Ca => ("ca.pem", "ca.pem.next"),
    }
}

fn parse(kind: Kind, text: &str) -> Result<Vec<Entry>> {
    let mut entries = Vec::new();
    match kind {
        Kind::Token => {
            for token in text.parse::<Credentials>()?.tokens() {
                entries.push(Entry { id: fingerprint(&token), text: String::from_utf8(token)? });
            }
        }
        Kind::Ca => {
            let blocks = text.split_inclusive(END_OF_CERTIFICATE);
            for block in blocks.filter(|block| block.contains("-----BEGIN")) {
                let der = CertificateDer::from_pem_slice(block.as_bytes());
                let der = der.ok().context("a certificate is not one in PEM")?;
                entries.push(Entry { id: fingerprint(&der), text: block.trim().to_owned() });
            }
        }
    }
    ensure!(!entries.is_empty(), "there is no {}", kind.noun());
    Ok(entries)
}

fn load(kind: Kind, path: &Path) -> Result<Vec<Entry>> {
    parse(kind, &String::from_utf8_lossy(&read(path)?)).with_context(|| path.display().to_string())
}

impl Stock {
    pub fn read(dir: &Path, kind: Kind) -> Result<Self> {
        let (list, next) = (dir.join(names(kind).0), dir.join(names(kind).1));
        let next = if next.exists() { load(kind, &next)?.pop() } else { None };
        Ok(Self { kind, dir: dir.to_owned(), entries: load(kind, &list)?, next })
    }

    fn write(&self, name: &str, text: &str) -> Result<()> {
        let path = self.dir.join(name);
        replace_synced(&path, text.as_bytes())
            .with_context(|| format!("cannot write {}", path.display()))
    }

    fn remove(&self, name: &str) -> Result<()> {
        fs::remove_file(self.dir.join(name)).with_context(|| format!("cannot remove {name}"))
    }

    fn write_list(&self, entries: &[Entry]) -> Result<Written> {
        let line = |Entry { text, .. }: &Entry| {
            let would_be_comment =
                self.kind == Kind::Token && entries.len() > 1 && text.starts_with('#');
            format!("{}{text}\n", if would_be_comment { "\\" } else { "" })
        };
        let name = names(self.kind).0;
        self.write(name, &entries.iter().map(line).collect::<String>())?;
        Ok(vec![name])
    }

    fn without(&self, entry: &Entry) -> Vec<Entry> {
        self.entries.iter().filter(|other| other.id != entry.id).cloned().collect()
    }

    pub fn check_addable(&self) -> Result<()> {
        let (noun, is_settled) = (self.kind.noun(), self.entries.len() == 1);
        ensure!(
            is_settled || self.next.is_some(),
            "the old {noun} of the last change is still accepted; `binom secrets drop` ends that"
        );
        Ok(())
    }

    /// The fingerprint of what is in use after a switch.
    pub fn to_use(&self) -> Result<String> {
        let switched = self.entries.first().filter(|_| self.entries.len() > 1);
        let none =
            || format!("there is no new {}; `binom secrets add` makes one", self.kind.noun());
        Ok(self.next.as_ref().or(switched).with_context(none)?.id.clone())
    }

    /// The fingerprint of what is left after a drop.
    pub fn to_keep(&self) -> Result<String> {
        let noun = self.kind.noun();
        ensure!(
            self.next.is_none(),
            "the new {noun} is not in use; run `binom secrets switch` first"
        );
        Ok(self.entries[0].id.clone())
    }

    fn make_next(&self) -> Result<Entry> {
        let text = match self.kind {
            Kind::Token => certs::new_token() + "\n",
            Kind::Ca => {
                let (certificate, key) = certs::new_authority()?;
                self.write(NEXT_CA_KEY, &key)?;
                certificate
            }
        };
        self.write(names(self.kind).1, &text)?;
        Ok(parse(self.kind, &text)?.remove(0))
    }

    pub fn add(self) -> Result<Written> {
        let next = self.next.clone().map_or_else(|| self.make_next(), Ok)?;
        let is_listed = self.entries.iter().any(|entry| entry.id == next.id);
        let added = if is_listed { Vec::new() } else { vec![next] };
        self.write_list(&[self.entries.clone(), added].concat())
    }

    pub fn switch(self) -> Result<Written> {
        let mut written = vec![names(self.kind).0];
        if self.kind == Kind::Ca {
            written.extend(["server.pem", "server.key"]);
        }
        let Some(next) = &self.next else { return Ok(written) };
        if self.kind == Kind::Ca {
            let ca_key = String::from_utf8(read(&self.dir.join(NEXT_CA_KEY))?)?;
            let (certificate, key) = certs::issue(&certs::hosts_in(&self.dir)?, &ca_key)?;
            self.write("server.key", &key)?;
            self.write("server.pem", &certificate)?;
            self.write("ca.key", &ca_key)?;
        }
        self.write_list(&[vec![next.clone()], self.without(next)].concat())?;
        self.remove(names(self.kind).1)?;
        if self.kind == Kind::Ca {
            self.remove(NEXT_CA_KEY)?;
        }
        Ok(written)
    }

    pub fn drop_old(self) -> Result<Written> {
        self.write_list(&self.entries[..1])
    }
}
