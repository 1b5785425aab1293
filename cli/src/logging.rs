//! Logs, which go to standard error.

use std::io::{self, IsTerminal, Write};

use binom_platform::transport::trace;
use clap::ValueEnum;
use tracing_subscriber::Layer;
use tracing_subscriber::filter::{LevelFilter, Targets};
use tracing_subscriber::layer::SubscriberExt;
use tracing_subscriber::util::SubscriberInitExt;

#[derive(Clone, Copy, ValueEnum)]
pub enum Format {
    Text,
    Json,
}

/// openraft and s3s log every lost heartbeat and every refused request as an error, and sled dumps
/// its errors' structure. What matters of theirs reaches us as a result, and is logged here.
const SERVER: &str = "warn,binom=info,openraft=off,sled=off";
const CLIENT: &str = "error";

impl Format {
    /// A line, with the id of the request that it is about.
    fn tagged(self, line: &[u8], id: u64) -> Option<Vec<u8>> {
        let (end, tag) = match self {
            Self::Text => ("\n", format!(" request={id:016x}")),
            Self::Json => ("}\n", format!(r#","span":{{"id":"{id:016x}","name":"request"}}"#)),
        };
        Some([line.strip_suffix(end.as_bytes())?, tag.as_bytes(), end.as_bytes()].concat())
    }
}

/// Standard error. It is given each line whole, in the task that logs it.
struct Lines(Format);

impl Write for Lines {
    fn write(&mut self, line: &[u8]) -> io::Result<usize> {
        let tagged = trace::current().and_then(|id| self.0.tagged(line, id));
        io::stderr().write_all(tagged.as_deref().unwrap_or(line)).map(|()| line.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

/// What `BINOM_LOG` asks for, as in `warn,binom_node=debug`.
fn asked_for(text: &str) -> Option<Targets> {
    let directives = text.split(',').map(str::trim).filter(|directive| !directive.is_empty());
    Vec::from_iter(directives).join(",").parse().ok()
}

pub fn start(server: bool, format: Format) {
    let asked = std::env::var("BINOM_LOG").ok().and_then(|text| asked_for(&text));
    let filter = asked.or_else(|| asked_for(if server { SERVER } else { CLIENT }));
    // At any level, s3s would log presigned URLs, and the right signature for a wrong one.
    let filter = filter.unwrap_or_default().with_target("s3s", LevelFilter::OFF);
    let logs = tracing_subscriber::fmt::layer()
        .with_writer(move || Lines(format))
        .log_internal_errors(false);
    let logs = match format {
        Format::Text => logs.with_ansi(io::stderr().is_terminal()).boxed(),
        Format::Json => {
            logs.json().flatten_event(true).with_current_span(false).with_span_list(false).boxed()
        }
    };
    tracing_subscriber::registry().with(logs).with(filter).init();
}

#[cfg(test)]
mod tests {
    use tracing::Level;

    use super::*;

    #[test]
    fn a_line_names_its_request() {
        assert_eq!(
            Format::Text.tagged(b"said\n", 255).unwrap(),
            b"said request=00000000000000ff\n"
        );
        let json = Format::Json.tagged(b"{\"a\":{}}\n", 255).unwrap();
        let json: serde_json::Value = serde_json::from_slice(&json).unwrap();
        assert_eq!(json["span"]["id"], "00000000000000ff");
    }

    #[test]
    fn levels_are_read_for_all_and_by_module() {
        let filter = asked_for("warn, binom_node=debug,").unwrap();
        assert!(filter.would_enable("binom_node::store", &Level::DEBUG));
        assert!(
            filter.would_enable("h2", &Level::WARN) && !filter.would_enable("h2", &Level::INFO)
        );
    }
}
