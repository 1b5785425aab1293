//! Writing to the terminal. A closed pipe ends a command in silence, and controls are escaped.

use std::fmt;
use std::io::{self, Write};
use std::time::{Duration, SystemTime};

use anyhow::{Context, Result};
use indicatif::{ProgressBar, ProgressStyle};
use serde::Serialize;

pub const STDOUT_FAILED: &str = "cannot write to standard output";

/// How an error begins on standard error. `binom dev` finds its children's errors by it.
pub const COMPLAINT_PREFIX: &str = "binom: ";

/// Like `println!`, but it returns a `Result`.
macro_rules! say {
    ($($argument:tt)*) => { $crate::output::line(format_args!($($argument)*)) };
}

pub fn line(text: fmt::Arguments) -> Result<()> {
    writeln!(io::stdout(), "{text}").context(STDOUT_FAILED)
}

/// Whether the reader of standard output has left, as `head` does once it has enough.
pub fn is_closed_pipe(error: &anyhow::Error) -> bool {
    let kind = error.root_cause().downcast_ref().map(io::Error::kind);
    kind == Some(io::ErrorKind::BrokenPipe) && error.chain().any(|e| e.to_string() == STDOUT_FAILED)
}

/// A remark on standard error. If even that is closed, there is nobody to tell.
pub fn remark(text: &str) {
    let _ = writeln!(io::stderr(), "{}", plain(text));
}

pub fn complain(text: &str) {
    remark(&format!("{COMPLAINT_PREFIX}{text}"));
}

/// Text with whatever could steer a terminal, or reorder a line, spelt out.
pub fn plain(text: &str) -> String {
    let steers =
        |c: char| c.is_control() || matches!(c, '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}');
    let mut plain = String::with_capacity(text.len());
    for c in text.chars() {
        if steers(c) { plain.extend(c.escape_default()) } else { plain.push(c) }
    }
    plain
}

/// JSON in which the controls that the format lets through are escaped too.
fn to_json(value: &impl Serialize) -> Result<String> {
    Ok(escape_controls(serde_json::to_string(value)?))
}

fn escape_controls(text: String) -> String {
    let escape =
        |c: char| if c.is_control() { format!("\\u{:04x}", c as u32) } else { c.to_string() };
    if text.contains(char::is_control) { text.chars().map(escape).collect() } else { text }
}

pub fn json(value: &impl Serialize) -> Result<()> {
    say!("{}", to_json(value)?)
}

/// Says what was done: as `value` in JSON, or else as `text`.
pub fn report(as_json: bool, value: serde_json::Value, text: &str) -> Result<()> {
    if as_json { json(&value) } else { say!("{}", plain(text)) }
}

/// A JSON array that is written as its items come, one on each line.
#[derive(Default)]
pub struct JsonArray {
    last: Option<String>,
}

impl JsonArray {
    pub fn push(&mut self, item: &impl Serialize) -> Result<()> {
        match self.last.replace(to_json(item)?) {
            Some(previous) => say!("{previous},"),
            None => say!("["),
        }
    }

    pub fn finish(self) -> Result<()> {
        self.last.map_or_else(|| say!("[]"), |last| say!("{last}\n]"))
    }
}

pub fn row<const N: usize>(cells: [&str; N]) -> Vec<String> {
    cells.map(str::to_owned).to_vec()
}

/// Rows in aligned columns.
pub fn table(rows: &[Vec<String>]) -> Result<()> {
    let width =
        |column: usize| rows.iter().filter_map(|row| Some(row.get(column)?.chars().count())).max();
    let widths: Vec<usize> = (0..).map_while(width).collect();
    rows.iter().try_for_each(|row| {
        let cells: Vec<_> =
            row.iter().zip(&widths).map(|(cell, width)| format!("{cell:width$}")).collect();
        say!("{}", plain(cells.join("  ").trim_end()))
    })
}

pub fn size(bytes: u64) -> String {
    bytesize::ByteSize(bytes).display().iec().to_string()
}

pub fn time(time: SystemTime) -> String {
    humantime::format_rfc3339_seconds(time).to_string()
}

pub fn count(number: u64, noun: &str) -> String {
    format!("{number} {noun}{}", if number == 1 { "" } else { "s" })
}

/// Progress in bytes on standard error. It shows only on a terminal, and leaves no trace.
pub fn progress(total: Option<u64>) -> ProgressBar {
    match total {
        Some(_) => bar(
            total,
            "{bar:30} {binary_bytes} of {binary_total_bytes}, {binary_bytes_per_sec}, {eta} left",
        ),
        None => bar(total, "{spinner} {binary_bytes}, {binary_bytes_per_sec} {msg}"),
    }
}

/// A line on standard error that says what is being waited for.
pub fn waiting() -> ProgressBar {
    bar(None, "{spinner} {msg}")
}

fn bar(total: Option<u64>, template: &str) -> ProgressBar {
    let style =
        ProgressStyle::with_template(template).unwrap_or_else(|_| ProgressStyle::default_bar());
    let bar = ProgressBar::with_draw_target(total, indicatif::ProgressDrawTarget::stderr())
        .with_style(style);
    if !bar.is_hidden() {
        bar.enable_steady_tick(Duration::from_millis(100));
    }
    bar
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn users_text_cannot_steer_a_terminal() {
        assert_eq!(plain("a\u{1b}[2J\n\u{9b}\u{202e}é 日"), "a\\u{1b}[2J\\n\\u{9b}\\u{202e}é 日");
        assert_eq!(to_json(&"\u{1b}\u{9b}é").unwrap(), "\"\\u001b\\u009bé\"");
    }
}
