//! `binom`: the one binary, which is the command-line client and every server.
//!
//! This crate has no storage logic. It turns arguments into calls to the other crates, and their
//! results into text or JSON. Each command is a struct of its flags with a `run` method, in one of:
//!
//! - [`objects`], [`cluster`] and [`encryption`]: commands for users and operators, over `binom-client`.
//! - [`roles`]: the servers. Each turns its flags into its crate's configuration, and runs it.
//! - [`local`]: `dev` and `demo`, which start this same binary as a cluster of child processes.
//! - [`code`], [`certs`], [`secrets`] and [`bench`](mod@bench): tools for choosing a code, setting up TLS and
//!   measuring.
//!
//! A run goes like this. [`main`] parses the arguments, with the parsers in [`values`], and starts
//! the logs and the runtime. The command finds its cluster through [`connect`], does its work, and
//! prints through [`output`]. [`run`] meanwhile listens for signals: it asks a server to stop, and
//! simply drops any other command. So a command cleans up in its destructors.
//!
//! Scripts depend on the flags, the JSON and the exit status, so those are a stable interface.
//! Results go to standard output, and progress, logs and errors to standard error. A failure is one
//! line and exit status 1, or 2 if the command was used wrongly. Keys and names can hold anything,
//! so they are escaped before they reach a terminal.

#[macro_use]
mod output;

mod bench;
mod certs;
mod cluster;
mod code;
mod connect;
mod encryption;
mod env_file;
mod local;
mod logging;
mod manual;
mod master_key;
mod objects;
mod roles;
mod secrets;
mod synonyms;
mod text_file;
mod values;

use std::process::ExitCode;

use anyhow::{Context, Result, bail};
use binom_allocator as _;
use clap::error::ErrorKind;
use clap::{CommandFactory, Parser, Subcommand};
use futures::FutureExt;
use tokio::signal::unix::{SignalKind, signal};
use tokio_util::sync::CancellationToken;

use connect::Connection;
use values::Usage;

/// More than a node's read slots and a few writers can keep busy.
const MAX_BLOCKING_THREADS: usize = 64;

/// Each thread has a heap of its own, which it gives back when it ends.
const IDLE_THREAD_LIFE: std::time::Duration = std::time::Duration::from_secs(1);

/// An object store with the hot reads and cheap repair of replication, at the price of erasure coding.
#[derive(Parser)]
#[command(version, after_help = EXAMPLES, max_term_width = 100)]
struct Arguments {
    #[command(subcommand)]
    command: Command,
    #[command(flatten)]
    connection: Connection,
    /// Report in JSON
    #[arg(long, global = true, help_heading = "Global options")]
    json: bool,
    /// How logs are written
    #[arg(
        long,
        global = true,
        env = "BINOM_LOG_FORMAT",
        default_value = "text",
        hide_env_values = true
    )]
    #[arg(help_heading = "Global options", value_name = "FORMAT")]
    log_format: logging::Format,
}

const EXAMPLES: &str = "\
Examples:
  binom demo                        see it store, lose nodes, read and repair
  binom dev                         run a cluster on this machine; then, in another terminal:
  binom mb photos
  binom put cat.jpg photos/cat.jpg
  binom get photos/cat.jpg copy.jpg

Exit status: 0 done, 1 failed, 2 wrong usage. BINOM_LOG sets what is logged, e.g. debug.";

#[derive(Subcommand)]
enum Command {
    /// Make a bucket
    Mb(objects::buckets::Make),
    /// Remove an empty bucket
    Rb(objects::buckets::Remove),
    /// Show or change a bucket's settings
    #[command(subcommand)]
    Bucket(objects::settings::Settings),
    /// Show what buckets hold, and how much more fits
    Du(objects::usage::Du),
    /// Store a file, standard input or a tree
    Put(objects::put::Put),
    /// Fetch an object, a range of it or a tree
    Get(objects::get::Get),
    /// List buckets or objects
    Ls(objects::list::List),
    /// Delete an object or a tree
    Rm(objects::remove::Remove),
    /// Show an object's size, metadata and chunks
    Stat(objects::stat::Stat),
    /// Print a link that lets anyone fetch an object for a while
    Share(objects::share::Share),
    /// Say how safe the data is
    Status(cluster::status::Status),
    /// Print events as they happen
    Watch,
    /// Repair now, without waiting for nodes that are down, or set repair's rate
    Repair(cluster::heal::Repair),
    /// Read and verify every chunk, and repair what is bad
    Scrub(cluster::heal::Scrub),
    /// Pack small objects and give dead space back now
    Compact(cluster::compact::Compact),
    /// Hold off repair while a node or a zone is stopped on purpose
    #[command(subcommand)]
    Maintenance(cluster::maintenance::Maintenance),
    /// Move everything off a node
    Drain(cluster::members::Drain),
    /// Retire a dead or drained node, or a dead coordinator, for good
    Forget(cluster::members::Forget),
    /// Make, list and revoke access keys for S3
    #[command(subcommand)]
    Key(cluster::keys::Key),
    /// Manage the keys that objects are encrypted under
    #[command(subcommand)]
    Encryption(encryption::Encryption),
    /// Show or correct the time by which retentions end and objects expire
    #[command(subcommand)]
    Clock(cluster::clock::Clock),
    /// Back up or restore the catalog
    #[command(subcommand)]
    Catalog(cluster::catalog::Catalog),
    /// End an upgrade of the cluster
    #[command(subcommand)]
    Upgrade(cluster::upgrade::Upgrade),
    /// Make a cluster's certificates and token
    Certs(certs::Certs),
    /// Show which tokens and CAs are in use, or change them
    Secrets(secrets::Secrets),
    /// Ask one process whether it is serving
    Health(cluster::health::Health),
    /// Describe a code, compare it with others, or find one for a cluster
    Code(code::Question),
    /// Measure a cluster
    Bench(bench::Bench),
    /// Start a cluster, store a file, kill two nodes, read it back and watch the repair
    Demo(local::demo::Demo),
    /// Run a whole cluster on this machine, in the foreground
    Dev(local::dev::Dev),
    /// Run a storage node
    Node(roles::Node),
    /// Run a coordinator
    Coordinator(roles::Coordinator),
    /// Run an S3 gateway
    Gateway(roles::Gateway),
    /// Run the web console
    Console(roles::Console),
    /// Print a shell's completions for binom
    Completions { shell: clap_complete::Shell },
    /// Write binom's man pages into a folder
    ManPages { dir: std::path::PathBuf },
}

impl Command {
    fn is_server(&self) -> bool {
        matches!(self, Self::Node(_) | Self::Coordinator(_) | Self::Gateway(_) | Self::Console(_))
    }

    /// Each command's future is boxed. Otherwise they would all be parts of one huge state machine,
    /// which is slow to compile.
    async fn run(self, connection: &Connection, json: bool, stop: CancellationToken) -> Result<()> {
        match self {
            Self::Mb(command) => command.run(&connection.client()?, json).boxed_local().await,
            Self::Rb(command) => command.run(&connection.client()?, json).boxed_local().await,
            Self::Bucket(command) => command.run(connection, json).boxed_local().await,
            Self::Du(command) => command.run(&connection.client()?, json).boxed_local().await,
            Self::Put(command) => command.run(connection, json).boxed_local().await,
            Self::Get(command) => command.run(connection, json).boxed_local().await,
            Self::Ls(command) => command.run(&connection.client()?, json).boxed_local().await,
            Self::Rm(command) => command.run(connection, json).boxed_local().await,
            Self::Stat(command) => command.run(connection, json).boxed_local().await,
            Self::Share(command) => command.run(connection, json).boxed_local().await,
            Self::Status(command) => command.run(&connection.client()?, json).boxed_local().await,
            Self::Watch => cluster::status::watch(&connection.client()?, json).boxed_local().await,
            Self::Repair(command) => command.run(&connection.client()?, json).boxed_local().await,
            Self::Compact(command) => command.run(&connection.client()?, json).boxed_local().await,
            Self::Scrub(command) => command.run(&connection.client()?, json).boxed_local().await,
            Self::Maintenance(command) => {
                command.run(&connection.client()?, json).boxed_local().await
            }
            Self::Drain(command) => command.run(&connection.client()?, json).boxed_local().await,
            Self::Forget(command) => command.run(&connection.client()?, json).boxed_local().await,
            Self::Key(command) => command.run(&connection.client()?, json).boxed_local().await,
            Self::Encryption(command) => command.run(connection, json).boxed_local().await,
            Self::Clock(command) => command.run(&connection.client()?, json).boxed_local().await,
            Self::Gateway(command) => command.run(connection, stop).boxed_local().await,
            Self::Console(command) => command.run(connection, stop).boxed_local().await,
            Self::Completions { shell } => completions(shell),
            Self::ManPages { dir } => manual::write(Arguments::command(), &dir),
            Self::Catalog(command) => command.run(connection, json).boxed_local().await,
            Self::Upgrade(command) => command.run(&connection.client()?, json).boxed_local().await,
            Self::Certs(command) => command.run(json),
            Self::Secrets(command) => command.run(connection, json).boxed_local().await,
            Self::Health(command) => command.run(connection, json).boxed_local().await,
            Self::Code(command) => command.run(json),
            Self::Bench(command) => {
                command.run(&connection.client_with_keys()?, json).boxed_local().await
            }
            Self::Demo(command) => command.run().boxed_local().await,
            Self::Dev(command) => command.run().boxed_local().await,
            Self::Node(command) => command.run(connection, stop).boxed_local().await,
            Self::Coordinator(command) => command.run(connection, stop).boxed_local().await,
        }
    }
}

fn completions(shell: clap_complete::Shell) -> Result<()> {
    let mut script = Vec::new();
    clap_complete::generate(shell, &mut Arguments::command(), "binom", &mut script);
    say!("{}", String::from_utf8_lossy(&script).trim_end())
}

/// Runs a command. A signal asks a server to finish what it is doing, and a second one insists.
/// Any other command is dropped at once, which lets it clean up.
async fn run(Arguments { command, connection, json, .. }: Arguments) -> Result<()> {
    let listen = |kind| signal(kind).context("cannot listen for signals");
    let (mut interrupt, mut terminate) =
        (listen(SignalKind::interrupt())?, listen(SignalKind::terminate())?);
    let (server, stop) = (command.is_server(), CancellationToken::new());
    let endless = server || matches!(command, Command::Watch | Command::Dev(_));
    let request = (!server).then(rand::random);
    let work = command.run(&connection, json, stop.clone()).boxed_local();
    let mut work = Box::pin(binom_platform::transport::trace::scope(request, work));
    let signals_to_end = if server { 2 } else { 1 };
    for _ in 0..signals_to_end {
        tokio::select! {
            result = &mut work => return result,
            _ = interrupt.recv() => stop.cancel(),
            _ = terminate.recv() => stop.cancel(),
        }
    }
    if endless { Ok(()) } else { bail!("interrupted") }
}

/// Clap's message without its prefix and its hints. Clap offers it only as rendered text.
fn one_line(error: &clap::Error) -> String {
    let text = error.to_string();
    text.split("\n\n").next().unwrap_or_default().trim_start_matches("error: ").to_owned()
}

fn main() -> ExitCode {
    let arguments = match Arguments::try_parse() {
        Ok(arguments) => arguments,
        Err(error)
            if matches!(error.kind(), ErrorKind::ValueValidation | ErrorKind::InvalidUtf8) =>
        {
            output::complain(&one_line(&error));
            return ExitCode::from(2);
        }
        Err(error) => {
            let advice = synonyms::advise(&error, &Arguments::command(), std::env::args_os());
            output::complain(&advice.unwrap_or_else(|| error.exit()));
            return ExitCode::from(2);
        }
    };
    logging::start(arguments.command.is_server(), arguments.log_format);
    let mut builder = tokio::runtime::Builder::new_multi_thread();
    // A gateway does most of its work on the async threads, and so keeps one for each processor.
    if std::env::var_os("TOKIO_WORKER_THREADS").is_none()
        && !matches!(arguments.command, Command::Gateway(_))
    {
        builder.worker_threads(binom_platform::world::async_threads());
    }
    builder.thread_keep_alive(IDLE_THREAD_LIFE);
    let runtime = builder.enable_all().max_blocking_threads(MAX_BLOCKING_THREADS).build();
    let result = runtime.context("cannot start").and_then(|runtime| {
        let result = runtime.block_on(run(arguments));
        // A thread may be blocked on standard input for ever.
        runtime.shutdown_background();
        result
    });
    match result {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) if output::is_closed_pipe(&error) => ExitCode::FAILURE,
        Err(error) => {
            output::complain(&format!("{error:#}"));
            ExitCode::from(if error.is::<Usage>() { 2 } else { 1 })
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_bad_value_is_reported_without_claps_prefix_and_hints() {
        let error = Arguments::try_parse_from(["binom", "rm", "/key"]).err().unwrap();
        assert_eq!(error.kind(), ErrorKind::ValueValidation);
        assert_eq!(
            one_line(&error),
            "invalid value '/key' for '<BUCKET/KEY>': it must begin with a bucket's name"
        );
    }
}
