//! Master keys, which seal the cluster's data keys. Only clients have them.

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use binom_proto::v1::Refusal;

use super::tokens::fingerprint;

/// One line of a master key file.
#[derive(Clone)]
pub struct MasterKey {
    /// The key.
    pub secret: [u8; 32],
    /// What the catalog and the tools call it.
    pub fingerprint: String,
}

impl MasterKey {
    /// The keys in a file's text: one on each line, in hexadecimal or base64, with `#` for comments.
    pub fn parse_all(text: &str) -> Result<Vec<Self>, Refusal> {
        let lines = text.trim_start_matches('\u{feff}').split('\n').enumerate();
        let words =
            lines.flat_map(|(index, line)| line.split('\r').map(move |part| (index + 1, part)));
        let words =
            words.map(|(number, line)| (number, line.split('#').next().unwrap_or_default().trim()));
        let keys = words.filter(|(_, word)| !word.is_empty()).map(|(number, word)| {
            let bytes = hex::decode(word).ok().or_else(|| BASE64_STANDARD.decode(word).ok());
            let secret: [u8; 32] =
                bytes.and_then(|bytes| bytes.try_into().ok()).ok_or_else(|| {
                    Refusal::invalid(format!(
                        "line {number} is no master key: that is 32 bytes, in hexadecimal or base64"
                    ))
                })?;
            Ok(Self { fingerprint: fingerprint(&secret), secret })
        });
        let keys = keys.collect::<Result<Vec<_>, Refusal>>()?;
        match keys.is_empty() {
            true => Err(Refusal::invalid("there is no master key in it")),
            false => Ok(keys),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_key_is_the_same_in_every_spelling_and_a_bad_line_is_named_but_not_shown() {
        let (hex, base64) = ("aB".repeat(32), BASE64_STANDARD.encode([0xab; 32]));
        let keys =
            MasterKey::parse_all(&format!("\u{feff}# keys\r\n {hex} # old\r\n\n{base64}")).unwrap();
        assert_eq!(Vec::from_iter(keys.iter().map(|key| key.secret)), [[0xab; 32]; 2]);
        let short = MasterKey::parse_all(&format!("{hex}\n{}", &hex[2..])).err().unwrap().message;
        assert!(short.starts_with("line 2 ") && !short.contains("aB"));
        assert!(MasterKey::parse_all("# none\n").is_err());
    }
}
