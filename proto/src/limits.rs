//! The limits that both ends of a call know, and the checks on names.

use crate::v1::{Checksum, Metadata, Refusal};

/// The longest chunk. Large enough that seeks and records are a small cost, small enough that
/// a few stripes in flight take little memory.
pub const MAX_CHUNK_BYTES: usize = 1 << 20;

/// The most that the chunks of one stripe add up to. Wide codes use shorter chunks.
pub const MAX_STRIPE_BYTES: usize = 12 << 20;

/// Objects up to this size take a shortened stripe, and are packed later. Being a few copies, that
/// uses more space than a full one, but below this the records and calls of all n chunks cost more.
pub const MAX_SMALL_BYTES: usize = 64 << 10;

/// The most objects in one pack, which are repointed in one command.
pub const MAX_PACKED: usize = 4096;

/// The longest gRPC message: a whole stripe bound for one node, and its framing.
pub const MAX_MESSAGE_BYTES: usize = MAX_STRIPE_BYTES + (1 << 20);

/// The most tags and values in a gRPC message. With the largest type's size, this bounds what a
/// message decodes into.
pub const MAX_MESSAGE_TOKENS: usize = 1 << 19;

/// The most connections to one node or coordinator.
pub const MAX_CONNECTIONS: usize = 4096;

/// What the requests in progress at one server may add up to, for messages of up to 64 KiB.
pub const SMALL_REQUESTS_BYTES: usize = 64 << 20;

/// The same for longer ones.
pub const LARGE_REQUESTS_BYTES: usize = 128 << 20;

/// The longest object, as in S3.
pub const MAX_OBJECT_BYTES: u64 = 5 << 40;

/// The longest key, as in S3.
pub const MAX_KEY_BYTES: usize = 1024;

/// The most entries in one page of a listing or in one batch of ids, as in S3.
pub const MAX_PAGE: usize = 1000;

/// Clients are at work while they ask this much of a node each second: 16 short requests.
pub const AT_WORK_BYTES: u64 = 1 << 20;

/// The most changes, lookups or reads that share a call.
pub const MAX_BATCH: usize = 64;

/// The longest read that may share a call.
pub const MAX_BATCHED_READ_BYTES: usize = 64 << 10;

/// The most parts of one object, as in S3.
pub const MAX_PARTS: u32 = 10_000;

/// The most that an object's headers, user metadata and tags add up to.
pub const MAX_METADATA_BYTES: usize = 32 << 10;

/// The most data keys. All must fit in one change, which is how a master key is replaced.
pub const MAX_DATA_KEYS: usize = 4096;

/// The end of the year 9999 in milliseconds since 1970, beyond which a time cannot be written as a date.
pub const LATEST_TIME_MS: u64 = 253_402_300_799_999;

/// A day of the calendar.
pub const DAY_MS: u64 = 86_400_000;

const MAX_SUMS_BYTES: usize = 1024;

/// Checks a bucket's name by S3's rules, so that every bucket can be reached through S3.
pub fn check_bucket_name(name: &str) -> Result<(), Refusal> {
    let plain = |c: char| c.is_ascii_lowercase() || c.is_ascii_digit();
    let label = |part: &str| {
        part.starts_with(plain)
            && part.ends_with(plain)
            && part.chars().all(|c| plain(c) || c == '-')
    };
    let address = name.parse::<std::net::Ipv4Addr>().is_ok();
    if (3..=63).contains(&name.len()) && name.split('.').all(label) && !address {
        return Ok(());
    }
    Err(Refusal::invalid(format!(
        "{name:?} is not a bucket name: use 3 to 63 lower-case letters, digits, hyphens and dots, \
         with a letter or digit at each end"
    )))
}

/// Checks a key's length. Keys are otherwise opaque.
pub fn check_key(key: &str) -> Result<(), Refusal> {
    match key.len() {
        0 => Err(Refusal::invalid("the key is empty")),
        1..=MAX_KEY_BYTES => Ok(()),
        length => Err(Refusal::invalid(format!(
            "the key is {length} bytes long; the limit is {MAX_KEY_BYTES}"
        ))),
    }
}

/// Checks the size of an object's metadata.
pub fn check_metadata(metadata: &Metadata) -> Result<(), Refusal> {
    let length = prost::Message::encoded_len(metadata);
    if length > MAX_METADATA_BYTES {
        let message = format!("the metadata is {length} bytes; the limit is {MAX_METADATA_BYTES}");
        return Err(Refusal::invalid(message));
    }
    Ok(())
}

/// Checks the number of items in a call.
pub fn check_count(count: usize, limit: usize) -> Result<(), Refusal> {
    match count <= limit {
        true => Ok(()),
        false => Err(Refusal::invalid(format!("{count} items in a call; the limit is {limit}"))),
    }
}

/// Checks an object's length.
pub fn check_size(bytes: u64) -> Result<(), Refusal> {
    match bytes <= MAX_OBJECT_BYTES {
        true => Ok(()),
        false => {
            Err(Refusal::invalid(format!("an object may have {MAX_OBJECT_BYTES} bytes at most")))
        }
    }
}

/// Checks the length of an ETag and a checksum, which every listing repeats.
pub fn check_sums(etag: &str, checksum: Option<&Checksum>) -> Result<(), Refusal> {
    match etag.len() + checksum.map_or(0, prost::Message::encoded_len) <= MAX_SUMS_BYTES {
        true => Ok(()),
        false => Err(Refusal::invalid(format!(
            "an ETag and a checksum may have {MAX_SUMS_BYTES} bytes together"
        ))),
    }
}

/// Checks the name of a node or a zone, which `what` says.
pub fn check_name(what: &str, name: &str) -> Result<(), Refusal> {
    let allowed = |c: char| c.is_ascii_alphanumeric() || "-_.".contains(c);
    if (1..=63).contains(&name.len()) && name.chars().all(allowed) {
        return Ok(());
    }
    Err(Refusal::invalid(format!(
        "{name:?} is not a {what} name: use 1 to 63 letters, digits, hyphens, underscores and dots"
    )))
}

/// Checks an access key that another store may have issued. A signed request must be able to name
/// its id, and there a comma or a space would end it.
pub fn check_credential(id: &str, secret: &str) -> Result<(), Refusal> {
    if !(3..=128).contains(&id.len()) || !id.chars().all(|c| c.is_ascii_graphic() && c != ',') {
        return Err(Refusal::invalid(format!(
            "{id:?} is not an access key id: use 3 to 128 ASCII characters, without commas or spaces"
        )));
    }
    match secret.len() {
        _ if secret.contains(char::is_control) => {
            Err(Refusal::invalid("the secret has a control character in it"))
        }
        8..=256 => Ok(()),
        length => Err(Refusal::invalid(format!(
            "the secret is {length} bytes long; it must have from 8 to 256"
        ))),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_keys_of_other_stores_are_taken() {
        for (id, secret) in [
            ("minioadmin", "minioadmin"),
            ("app@example.org", "two words"),
            ("AKIA0123456789ABCDEF", &"a/+9".repeat(10)),
            ("GK0123456789abcdef01234567", &"0f".repeat(32)),
            ("tenant$user:sub", "12345678"),
        ] {
            assert!(check_credential(id, secret).is_ok(), "{id}");
        }
        for (id, secret) in
            [("a,b", "12345678"), ("a b", "12345678"), ("abc", "1234567"), ("abc", "12345678\r")]
        {
            assert!(check_credential(id, secret).is_err(), "{id} {secret:?}");
        }
    }

    #[test]
    fn bucket_names_follow_s3() {
        for good in ["abc", "a.b-c.9", &"x".repeat(63)] {
            assert!(check_bucket_name(good).is_ok(), "{good}");
        }
        for bad in ["", "ab", "Abc", "a..b", "-ab", "ab-", "a_b", "a/b", "10.0.0.1", "a.-b"] {
            assert!(check_bucket_name(bad).is_err(), "{bad}");
        }
        assert!(check_bucket_name(&"x".repeat(64)).is_err());
    }

    #[test]
    fn keys_are_limited_in_bytes() {
        assert!(check_key(&"é".repeat(512)).is_ok());
        assert!(check_key(&"é".repeat(513)).is_err());
        assert!(check_key("").is_err());
    }
}
