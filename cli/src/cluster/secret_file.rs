//! Reading an access key's secret from a file, however an editor or a shell has saved it.
//!
//! A secret that is misread shows only later, as signatures that do not match. So whatever looks
//! like more than a bare secret is refused. No message repeats the file's content.

use std::path::Path;

use anyhow::{Result, anyhow};

use crate::text_file::{self, decode};

/// Far more than any secret.
const LONGEST_FILE_BYTES: usize = 4096;

/// `-` is standard input. It blocks.
pub fn read(path: &Path) -> Result<String> {
    parse(&text_file::read(path, LONGEST_FILE_BYTES)?)
        .map_err(|fault| anyhow!("{} {fault}; it must hold only the secret", path.display()))
}

/// Whether it begins as `AWS_SECRET_ACCESS_KEY=` or `Secret key: ` does.
fn has_label(line: &str) -> bool {
    line.split_once(['=', ':']).is_some_and(|(label, _)| {
        let label = label.trim_end().to_lowercase().replace(['_', '-', ' '], "");
        let endings = ["secretkey", "accesskey", "password", "secret"];
        endings.iter().any(|ending| label.ends_with(ending))
    })
}

fn parse(bytes: &[u8]) -> Result<String, &'static str> {
    if bytes.len() > LONGEST_FILE_BYTES {
        return Err("is too long");
    }
    let text = decode(bytes).filter(|text| !text.contains('\0')).ok_or("is not UTF-8 text")?;
    let is_invisible = |c: char| c.is_whitespace() || matches!(c, '\u{feff}' | '\u{200b}');
    let quotes = ['"', '\'', '“', '”', '‘', '’'];
    match text.trim_matches(is_invisible) {
        "" => Err("is empty"),
        lines if lines.contains(['\n', '\r']) => Err("has more than one line"),
        line if line.starts_with(quotes) && line.ends_with(quotes) => Err("has quotes in it"),
        line if line.starts_with("{\"") => Err("is JSON"),
        line if has_label(line) => Err("has a name in front of the value"),
        secret => Ok(secret.to_owned()),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_secret_is_the_same_however_it_was_saved() {
        for secret in ["abc/DEF+123/ghi+JKL/456==", "two words", "key=12345678", "sécret:42"] {
            let wide = format!("\u{feff}{secret}\r\n");
            let files = [
                secret.into(),
                format!("{secret}\n").into(),
                format!("\r\n {secret}\t\r\n\r\n").into(),
                wide.clone().into(),
                Vec::from_iter(wide.encode_utf16().flat_map(u16::to_le_bytes)),
                Vec::from_iter(wide.encode_utf16().flat_map(u16::to_be_bytes)),
            ];
            for file in files {
                assert_eq!(parse(&file).as_deref(), Ok(secret), "{file:?}");
            }
        }
    }

    #[test]
    fn anything_more_than_a_secret_is_refused() {
        for (file, fault) in [
            (" \r\n", "empty"),
            ("AKIA0123\nabcdefgh\n", "one line"),
            ("\"abcdefgh\"\n", "quotes"),
            ("{\"secretKey\": \"abcdefgh\"}", "JSON"),
            ("export AWS_SECRET_ACCESS_KEY=abcdefgh", "name"),
            ("Secret key: abcdefgh", "name"),
            ("a\0b\0c\0d\0", "UTF-8"),
        ] {
            assert!(parse(file.as_bytes()).unwrap_err().contains(fault), "{file:?}");
        }
    }
}
