//! Logs, which go to standard error.

use std::io::IsTerminal;

use clap::ValueEnum;
use tracing_subscriber::EnvFilter;

#[derive(Clone, Copy, ValueEnum)]
pub enum Format {
    Text,
    Json,
}

/// openraft and s3s log every lost heartbeat and every refused request as an error, and sled dumps
/// its errors' structure. What matters of theirs reaches us as a result, and is logged here.
const SERVER: &str = "warn,binom=info,openraft=off,sled=off";
const CLIENT: &str = "error";

pub fn start(server: bool, format: Format) {
    let mut filter = EnvFilter::try_from_env("BINOM_LOG")
        .unwrap_or_else(|_| if server { SERVER } else { CLIENT }.into());
    // At any level, s3s would log presigned URLs, and the right signature for a wrong one.
    if let Ok(directive) = "s3s=off".parse() {
        filter = filter.add_directive(directive);
    }
    let logs = tracing_subscriber::fmt()
        .with_env_filter(filter)
        .with_writer(std::io::stderr)
        .log_internal_errors(false);
    match format {
        Format::Text => logs.with_ansi(std::io::stderr().is_terminal()).init(),
        Format::Json => logs.json().flatten_event(true).with_span_list(false).init(),
    }
}
