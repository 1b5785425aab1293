//! User metadata that is not ASCII, which clients send as RFC 2047's encoded words.

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use percent_encoding::percent_decode_str;

fn word(word: &str) -> Option<Vec<u8>> {
    let inner = word.strip_prefix("=?")?.strip_suffix("?=")?;
    let [_charset, encoding, text] = Vec::from_iter(inner.splitn(3, '?'))[..] else { return None };
    match encoding {
        "B" | "b" => BASE64_STANDARD.decode(text).ok(),
        "Q" | "q" => {
            let escaped = text.replace('%', "%25").replace('=', "%").replace('_', " ");
            Some(percent_decode_str(&escaped).collect())
        }
        _ => None,
    }
}

/// The text of a value that is all encoded words of UTF-8. Any other value is its own text.
pub fn decode(value: &str) -> String {
    let bytes = value.split_ascii_whitespace().map(word).collect::<Option<Vec<_>>>();
    let text = bytes.and_then(|words| String::from_utf8(words.concat()).ok());
    text.unwrap_or_else(|| value.to_owned())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn words_are_decoded_and_what_only_looks_like_one_is_kept() {
        assert_eq!(decode("=?UTF-8?B?w6k=?= =?utf-8?q?_100%=C3=A9?="), "é 100%é");
        for text in ["", "plain text", "=?=", "=?UTF-8?B?!?=", "=?UTF-8?B?w6k=?= x", "=?L1?Q?=E9?="]
        {
            assert_eq!(decode(text), text);
        }
    }
}
