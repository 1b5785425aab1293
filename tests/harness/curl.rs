//! HTTP and S3 requests, made by curl. It opens a connection for each, and never retries.

use std::path::Path;
use std::process::Command;

use super::Run;
use super::command::has_tool;

pub fn has_curl() -> bool {
    has_tool(&["curl", "--version"])
}

/// A request whose body, if it has one, is its standard input.
pub struct Request(Command);

/// The status is 0 if there was no whole answer, and the body then says why.
pub type Answer = (u16, Vec<u8>);

impl Request {
    pub fn to(url: &str) -> Self {
        let mut curl = Command::new("curl");
        curl.args(["--disable", "--silent", "--show-error", "--noproxy", "*", "--max-time", "100"]);
        curl.args(["--write-out", "%{http_code}", url]);
        Self(curl)
    }

    pub fn with(mut self, arguments: &[&str]) -> Self {
        self.0.args(arguments);
        self
    }

    pub fn trusting(self, ca: &Path) -> Self {
        self.with(&["--cacert", ca.to_str().unwrap()])
    }

    /// `key` is `ID:SECRET`.
    pub fn signed(self, key: &str) -> Self {
        self.with(&["--aws-sigv4", "aws:amz:us-east-1:s3", "--user", key])
            .with(&["--header", "x-amz-content-sha256: UNSIGNED-PAYLOAD"])
    }

    pub fn put(self, body: &[u8]) -> Answer {
        self.with(&["--request", "PUT", "--data-binary", "@-"]).finish(body)
    }

    pub fn send(self) -> Answer {
        self.finish(&[])
    }

    fn finish(self, input: &[u8]) -> Answer {
        let mut output = Run::of(self.0).input(input).output();
        if !output.status.success() {
            return (0, output.stderr);
        }
        let status = output.stdout.split_off(output.stdout.len() - 3);
        (String::from_utf8(status).unwrap().parse().unwrap(), output.stdout)
    }
}

/// Makes an access key for everything with `binom key create`, and returns it as `ID:SECRET`.
pub fn access_key(mut binom: Run) -> String {
    binom.command.args(["key", "create", "tests", "--read", "*", "--write", "*"]);
    let key = binom.json();
    format!("{}:{}", key["id"].as_str().unwrap(), key["secret"].as_str().unwrap())
}
