//! S3's checksums: computing them, reading what a request claims, and joining those of parts.

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use binom_client::{Checksum, Part};
use crc_fast::CrcAlgorithm;
use http::{HeaderMap, HeaderName, HeaderValue};
use s3s::{S3Result, s3_error};
use sha2::Digest;

const HEADER_PREFIX: &str = "x-amz-checksum-";

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Algorithm(&'static str);

const ALGORITHMS: [&str; 10] = [
    "CRC32",
    "CRC32C",
    "CRC64NVME",
    "SHA1",
    "SHA256",
    "SHA512",
    "MD5",
    "XXHASH64",
    "XXHASH3",
    "XXHASH128",
];

pub enum Hasher {
    Crc(Box<crc_fast::Digest>, usize),
    Sha1(sha1::Sha1),
    Sha256(sha2::Sha256),
    Sha512(sha2::Sha512),
    Md5(md5::Md5),
    Xxh64(xxhash_rust::xxh64::Xxh64),
    /// With whether all 128 bits are wanted.
    Xxh3(Box<xxhash_rust::xxh3::Xxh3>, bool),
}

impl Hasher {
    pub fn update(&mut self, bytes: &[u8]) {
        match self {
            Self::Crc(crc, _) => crc_fast::Digest::update(crc, bytes),
            Self::Sha1(hash) => hash.update(bytes),
            Self::Sha256(hash) => hash.update(bytes),
            Self::Sha512(hash) => hash.update(bytes),
            Self::Md5(hash) => hash.update(bytes),
            Self::Xxh64(hash) => hash.update(bytes),
            Self::Xxh3(hash, _) => hash.update(bytes),
        }
    }

    /// The checksum in base64.
    pub fn finish(self) -> String {
        BASE64_STANDARD.encode(match self {
            Self::Crc(crc, bytes) => {
                crc_fast::Digest::finalize(&crc).to_be_bytes()[8 - bytes..].to_vec()
            }
            Self::Sha1(hash) => hash.finalize().to_vec(),
            Self::Sha256(hash) => hash.finalize().to_vec(),
            Self::Sha512(hash) => hash.finalize().to_vec(),
            Self::Md5(hash) => hash.finalize().to_vec(),
            Self::Xxh64(hash) => hash.digest().to_be_bytes().to_vec(),
            Self::Xxh3(hash, false) => hash.digest().to_be_bytes().to_vec(),
            Self::Xxh3(hash, true) => hash.digest128().to_be_bytes().to_vec(),
        })
    }
}

impl Algorithm {
    pub const MD5: Self = Self("MD5");
    pub const SHA256: Self = Self("SHA256");

    pub fn named(name: &str) -> S3Result<Self> {
        let known = ALGORITHMS.into_iter().find(|known| known.eq_ignore_ascii_case(name));
        known
            .map(Self)
            .ok_or_else(|| s3_error!(NotImplemented, "the checksum {name} is not supported"))
    }

    pub fn name(self) -> &'static str {
        self.0
    }

    fn header(self) -> String {
        format!("{HEADER_PREFIX}{}", self.0.to_ascii_lowercase())
    }

    /// The CRC and its length in bytes, if it is one. Only those can cover a whole multipart object.
    pub fn crc(self) -> Option<(CrcAlgorithm, usize)> {
        match self.0 {
            "CRC32" => Some((CrcAlgorithm::Crc32IsoHdlc, 4)),
            "CRC32C" => Some((CrcAlgorithm::Crc32Iscsi, 4)),
            "CRC64NVME" => Some((CrcAlgorithm::Crc64Nvme, 8)),
            _ => None,
        }
    }

    /// Whether s3s has a field for it in XML, which multipart uploads need.
    pub fn fits_xml(self) -> bool {
        ALGORITHMS[..5].contains(&self.0)
    }

    pub fn hasher(self) -> Hasher {
        match (self.crc(), self.0) {
            (Some((crc, bytes)), _) => Hasher::Crc(Box::new(crc_fast::Digest::new(crc)), bytes),
            (_, "SHA1") => Hasher::Sha1(Digest::new()),
            (_, "SHA256") => Hasher::Sha256(Digest::new()),
            (_, "SHA512") => Hasher::Sha512(Digest::new()),
            (_, "MD5") => Hasher::Md5(Digest::new()),
            (_, "XXHASH64") => Hasher::Xxh64(xxhash_rust::xxh64::Xxh64::new(0)),
            (_, name) => Hasher::Xxh3(Box::default(), name == "XXHASH128"),
        }
    }

    /// Its value among headers or trailers.
    pub fn value_in(self, headers: &HeaderMap) -> Option<String> {
        headers
            .get(self.header())
            .map(|value| String::from_utf8_lossy(value.as_bytes()).into_owned())
    }

    /// The checksum of an object from those of its parts, if they all have one of this kind.
    pub fn join(self, parts: &[&Part], composite: bool) -> Option<Checksum> {
        let raw = |part: &&Part| {
            let checksum =
                part.checksum.as_ref().filter(|checksum| checksum.algorithm == self.0)?;
            BASE64_STANDARD.decode(&checksum.value).ok()
        };
        let sums: Vec<Vec<u8>> = parts.iter().map(raw).collect::<Option<_>>()?;
        if composite {
            let mut hasher = self.hasher();
            sums.iter().for_each(|sum| hasher.update(sum));
            return Some(Checksum::new(
                self.0,
                format!("{}-{}", hasher.finish(), parts.len()),
                true,
            ));
        }
        let (crc, bytes) = self.crc()?;
        let number =
            |sum: &Vec<u8>| sum.iter().fold(0, |number, &byte| number << 8 | u64::from(byte));
        let each = sums.iter().map(number).zip(parts).filter(|(_, part)| part.size > 0);
        let whole = each
            .fold(0, |whole, (sum, part)| crc_fast::checksum_combine(crc, whole, sum, part.size));
        Some(Checksum::new(
            self.0,
            BASE64_STANDARD.encode(&whole.to_be_bytes()[8 - bytes..]),
            false,
        ))
    }
}

/// The checksum that a request says its body has.
#[derive(Clone, Debug)]
pub struct Claim {
    pub algorithm: Algorithm,
    /// `None` if it comes in a trailer.
    pub value: Option<String>,
}

impl Claim {
    pub fn of(headers: &HeaderMap) -> S3Result<Option<Self>> {
        let trailers =
            headers.get_all("x-amz-trailer").iter().filter_map(|value| value.to_str().ok());
        let trailers = trailers
            .flat_map(|names| names.split(','))
            .map(|name| name.trim().to_ascii_lowercase());
        let mut claims = Vec::new();
        for name in headers.keys().map(|name| name.as_str().to_owned()).chain(trailers) {
            if let Some(kind) = name
                .strip_prefix(HEADER_PREFIX)
                .filter(|k| !["algorithm", "mode", "type"].contains(k))
            {
                let algorithm = Algorithm::named(kind)?;
                claims.push(Self { algorithm, value: algorithm.value_in(headers) });
            }
        }
        match claims.len() {
            0 | 1 => Ok(claims.pop()),
            _ => Err(s3_error!(InvalidRequest, "expecting a single {HEADER_PREFIX} header")),
        }
    }
}

/// The MD5 that a request says its body has, in base64.
pub fn content_md5(headers: &HeaderMap) -> S3Result<Option<String>> {
    let decode = |value: &HeaderValue| {
        let md5 = BASE64_STANDARD.decode(value).ok().filter(|md5| md5.len() == 16);
        md5.map(|md5| BASE64_STANDARD.encode(md5)).ok_or_else(|| s3_error!(InvalidDigest))
    };
    headers.get("content-md5").map(decode).transpose()
}

pub fn kind_of(checksum: &Checksum) -> &'static str {
    if checksum.composite { "COMPOSITE" } else { "FULL_OBJECT" }
}

/// The response headers that give a checksum, with the kind of the object's if there is one.
pub fn headers(checksum: Option<&Checksum>, kind: Option<&'static str>) -> HeaderMap {
    let header = checksum.and_then(|checksum| {
        let name =
            HeaderName::try_from(Algorithm::named(&checksum.algorithm).ok()?.header()).ok()?;
        Some((name, HeaderValue::from_str(&checksum.value).ok()?))
    });
    let kind = kind.filter(|_| header.is_some()).map(HeaderValue::from_static);
    header
        .into_iter()
        .chain(kind.map(|kind| (HeaderName::from_static("x-amz-checksum-type"), kind)))
        .collect()
}

/// Puts a checksum into the field that an s3s output has for its algorithm.
macro_rules! with_checksum {
    ($output:expr, $checksum:expr) => {{
        let mut output = $output;
        if let Some::<&binom_client::Checksum>(checksum) = $checksum {
            let value = Some(checksum.value.clone());
            match &checksum.algorithm[..] {
                "CRC32" => output.checksum_crc32 = value,
                "CRC32C" => output.checksum_crc32c = value,
                "CRC64NVME" => output.checksum_crc64nvme = value,
                "SHA1" => output.checksum_sha1 = value,
                "SHA256" => output.checksum_sha256 = value,
                _ => {}
            }
        }
        output
    }};
}
pub(crate) use with_checksum;

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_algorithm_gives_its_published_value() {
        let published = [
            ("CRC32", &b"123456789"[..], "cbf43926"),
            ("CRC32C", b"123456789", "e3069283"),
            ("CRC64NVME", b"123456789", "ae8b14860a799888"),
            ("SHA1", b"abc", "a9993e364706816a"),
            ("SHA256", b"abc", "ba7816bf8f01cfea"),
            ("SHA512", b"abc", "ddaf35a193617aba"),
            ("MD5", b"abc", "900150983cd24fb0"),
            ("XXHASH64", b"", "ef46db3751d8e999"),
            ("XXHASH3", b"", "2d06800538d394c2"),
            ("XXHASH128", b"", "99aa06d3014798d8"),
        ];
        for (name, input, start) in published {
            let mut hasher = Algorithm::named(name).unwrap().hasher();
            hasher.update(input);
            let value = hex::encode(BASE64_STANDARD.decode(hasher.finish()).unwrap());
            assert!(value.starts_with(start), "{name}: {value}");
        }
    }
}
