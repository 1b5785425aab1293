//! The busiest calls, made one after another on a stream that stays open.
//!
//! Opening an HTTP/2 stream takes headers, tasks and buffers at both ends, which cost more than a
//! small read or a lookup does. So the `caller` keeps its stream when a call is over, and makes
//! its next call of that method there. Such a stream is a *series*, and each call on it a *turn*.
//!
//! - A series has its method's path with [`SUFFIX`]. A server that does not know that says so, and
//!   gets plain calls.
//! - A turn is two gRPC messages: the request's id in eight bytes or none, and the request. The
//!   `server` hands it to the service as a plain call, and sends the answer as one message.
//! - A series has one turn at a time. A call that fails ends the stream with its status, and a
//!   caller that gives up drops the stream. So both work as they do for a plain call.
//! - A server ends a series between turns once it is old, when it stops, or when the token is no
//!   longer good. A turn that crosses such an end has not begun, and is made as a plain call.
//!
//! This is not in the schema, and is no stable interface.

mod caller;
mod server;
#[cfg(test)]
mod tests;

use std::time::Duration;

pub use caller::Kept;
pub use server::Serving;

pub const SUFFIX: &str = ".Series";

const METHODS: [&str; 6] = [
    "/binom.v1.Node/ReadMany",
    "/binom.v1.Node/Write",
    "/binom.v1.Catalog/LookupMany",
    "/binom.v1.Catalog/SubmitMany",
    "/binom.records.Peer/Append",
    "/binom.records.Peer/ShowVote",
];

/// A caller begins turns on a series for this long, and a server waits for them twice as long.
const KEPT_FOR: Duration = Duration::from_secs(1);

/// The number of a method that has series.
pub fn method(path: &str) -> Option<usize> {
    METHODS.iter().position(|known| *known == path)
}
