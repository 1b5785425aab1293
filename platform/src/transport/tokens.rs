//! The cluster's tokens. A process sends the first, and accepts them all.

use binom_proto::v1::Refusal;
use sha2::{Digest, Sha256};
use subtle::ConstantTimeEq;
use tonic::metadata::{AsciiMetadataValue, MetadataMap};

const SCHEME: &str = "Bearer ";

/// A change needs two. Many more are a sign of the wrong file.
const MAX_TOKENS: usize = 8;

/// A new token that is shorter than this, and has no end of line, may be the start of one.
const PLAUSIBLE_BYTES: usize = 16;

/// The short name of a token, or of a certificate in DER.
pub fn fingerprint(bytes: &[u8]) -> String {
    Sha256::digest(bytes).iter().take(4).map(|byte| format!("{byte:02x}")).collect()
}

#[derive(Clone, PartialEq)]
pub struct Token {
    header: AsciiMetadataValue,
    pub fingerprint: String,
}

impl Token {
    fn new(secret: &str) -> Option<Self> {
        let printable = !secret.is_empty() && secret.bytes().all(|byte| byte.is_ascii_graphic());
        let mut header: AsciiMetadataValue = format!("{SCHEME}{secret}").parse().ok()?;
        header.set_sensitive(true);
        printable.then(|| Self { header, fingerprint: fingerprint(secret.as_bytes()) })
    }

    pub fn secret(&self) -> &[u8] {
        &self.header.as_bytes()[SCHEME.len()..]
    }
}

/// Never empty.
#[derive(Clone, PartialEq)]
pub struct Tokens(Vec<Token>);

/// The lines that are not blank, with their numbers.
fn lines(text: &str) -> impl Iterator<Item = (usize, &str)> {
    let lines = text.lines().flat_map(|line| line.split('\r')).map(str::trim);
    (1..).zip(lines).filter(|(_, line)| !line.is_empty())
}

impl Tokens {
    /// One word is a token, whatever it begins with. Any other text has a token on each line, or a
    /// comment that begins with `#`. There, `\#` begins a token with that character.
    pub fn parse(text: &str) -> Result<Self, Refusal> {
        if let Some(token) = Token::new(text.trim()) {
            return Ok(Self(vec![token]));
        }
        let mut tokens = Vec::new();
        for (number, line) in lines(text).filter(|(_, line)| !line.starts_with('#')) {
            let line = line.strip_prefix('\\').filter(|rest| rest.starts_with('#')).unwrap_or(line);
            let token = Token::new(line).ok_or_else(|| {
                let rule = "a token must be printable ASCII, without spaces";
                Refusal::invalid(format!("{rule}, and line {number} is not"))
            })?;
            if !tokens.contains(&token) {
                tokens.push(token);
            }
            if tokens.len() > MAX_TOKENS {
                return Err(Refusal::invalid(format!("there are more than {MAX_TOKENS} tokens")));
            }
        }
        if tokens.is_empty() {
            Err(Refusal::invalid("there is no token"))
        } else {
            Ok(Self(tokens))
        }
    }

    /// Parses a text that is to replace these, and refuses one that looks like an accident.
    pub fn successor(&self, text: &str) -> Result<Self, Refusal> {
        let next = Self::parse(text)?;
        let sent = self.0[0].secret();
        if !next.0.contains(&self.0[0]) && lines(text).any(|(_, line)| line.as_bytes() == sent) {
            return Err(Refusal::invalid(
                "the token in use has become a comment: begin it with \\#",
            ));
        }
        let is_comment =
            |token: &Token| token.secret() == text.trim().as_bytes() && !self.0.contains(token);
        if text.trim().starts_with('#') && next.0.iter().any(is_comment) {
            return Err(Refusal::invalid(
                "the only word looks like a comment; if it is a token, first add it beside the \
                 one in use, beginning with \\#",
            ));
        }
        let is_cut = |last: &Token| {
            let begins = |known: &Token| known.secret().starts_with(last.secret());
            text.as_bytes().ends_with(last.secret())
                && !self.0.contains(last)
                && (last.secret().len() < PLAUSIBLE_BYTES || self.0.iter().any(begins))
        };
        if next.0.last().is_some_and(is_cut) {
            return Err(Refusal::invalid("the last line looks cut short; if it is whole, end it"));
        }
        Ok(next)
    }

    pub fn all(&self) -> &[Token] {
        &self.0
    }

    /// The `authorization` header of this process's calls.
    pub fn header(&self) -> AsciiMetadataValue {
        self.0[0].header.clone()
    }

    /// The one that a call carries.
    pub fn find(&self, metadata: &MetadataMap) -> Option<&Token> {
        let given = metadata.get("authorization").map_or(&[][..], |value| value.as_bytes());
        self.0.iter().find(|token| given.ct_eq(token.header.as_bytes()).into())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn shown(tokens: Result<Tokens, Refusal>) -> String {
        let words = |tokens: Tokens| {
            Vec::from_iter(tokens.0.iter().map(|t| str::from_utf8(t.secret()).unwrap())).join(" ")
        };
        tokens.map_or_else(|refusal| refusal.message, words)
    }

    #[test]
    fn a_file_is_read_however_it_was_saved() {
        for (text, tokens) in [
            ("one", "one"),
            ("#one\n", "#one"),
            ("one\ntwo", "one two"),
            ("\r\n one \r\n\r\n\ttwo\u{a0}\r\none\r\n", "one two"),
            ("one\rtwo\r", "one two"),
            ("# since May\ntwo\n#one\n", "two"),
            ("\\#one\n\\two\n", "#one \\two"),
        ] {
            assert_eq!(shown(Tokens::parse(text)), tokens, "{text:?}");
        }
    }

    #[test]
    fn a_bad_file_is_refused_without_showing_what_it_holds() {
        for (text, cause) in [
            ("", "no token"),
            ("# nothing yet\n", "no token"),
            ("one\r\n\r\nsecret two\r\n", "line 3"),
            ("secr\u{e9}t", "line 1"),
            ("1\n2\n3\n4\n5\n6\n7\n8\n9\n", "more than 8"),
        ] {
            let message = shown(Tokens::parse(text));
            assert!(message.contains(cause) && !message.contains("secr"), "{message}");
        }
    }

    #[test]
    fn a_file_that_is_half_written_replaces_nothing() {
        let (old, new) = ("0123456789abcdef0123", "fedcba9876543210fedc");
        let both = Tokens::parse(&format!("{old}\n{new}\n")).unwrap();
        let switched = format!("{new}\n{old}\n");
        for length in 0..switched.len() {
            let known = |next: Tokens| next.0.iter().all(|token| both.0.contains(token));
            assert!(both.successor(&switched[..length]).map_or(true, known), "{length}");
        }
        let alone = Tokens::parse("#old").unwrap();
        assert!(shown(alone.successor("\\#old\nfe")).contains("cut short"));
        assert!(shown(alone.successor("#old\nnew\n")).contains("comment"));
        assert_eq!(shown(alone.successor("\\#old\nnew\n")), "#old new");
        assert_eq!(shown(alone.successor(new)), new);
    }

    #[test]
    fn a_lone_comment_becomes_no_token() {
        let tokens = Tokens::parse("old\n\\#new\n").unwrap();
        for text in ["#\n", "#rotated-in-the-spring", "#old\n"] {
            assert!(shown(tokens.successor(text)).contains("looks like a comment"), "{text:?}");
        }
        assert_eq!(shown(tokens.successor("#new\n")), "#new");
    }
}
