//! User metadata that is not ASCII, which clients send as RFC 2047's encoded words.

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use percent_encoding::percent_decode_str;

/// The text that fits into a word of 75 characters.
const WORD_BYTES: usize = 45;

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

/// A header's value for any text. Only text that is not printable ASCII is encoded.
pub fn encode(mut text: &str) -> String {
    if text.bytes().all(|byte| (b' '..=b'~').contains(&byte)) {
        return text.to_owned();
    }
    let mut words = Vec::new();
    while !text.is_empty() {
        let (word, rest) = text.split_at(text.floor_char_boundary(WORD_BYTES));
        words.push(format!("=?UTF-8?B?{}?=", BASE64_STANDARD.encode(word)));
        text = rest;
    }
    words.join(" ")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn text_is_encoded_only_if_it_must_be_and_in_short_words() {
        assert_eq!(
            [encode("a =?b"), encode("é"), encode("\n")],
            ["a =?b", "=?UTF-8?B?w6k=?=", "=?UTF-8?B?Cg==?="]
        );
        let long = "é".repeat(100);
        assert!(
            encode(&long).split(' ').all(|word| word.len() <= 75 && decode(word).starts_with('é'))
        );
        assert_eq!(decode(&encode(&long)), long);
    }

    #[test]
    fn words_are_decoded_and_what_only_looks_like_one_is_kept() {
        assert_eq!(decode("=?UTF-8?B?w6k=?= =?utf-8?q?_100%=C3=A9?="), "é 100%é");
        for text in ["", "plain text", "=?=", "=?UTF-8?B?!?=", "=?UTF-8?B?w6k=?= x", "=?L1?Q?=E9?="]
        {
            assert_eq!(decode(text), text);
        }
    }
}
