//! `binom`: the client, the server roles, and a cluster on one machine.

#[macro_use]
mod output;

mod bench;
mod certs;
mod cluster;
mod code;
mod connect;
mod local;
mod logging;
mod memory;
mod objects;
mod roles;
mod values;

use std::process::ExitCode;

use anyhow::{Context, Result, bail};
use clap::error::ErrorKind;
use clap::{CommandFactory, Parser, Subcommand};
use tokio::signal::unix::{SignalKind, signal};
use tokio_util::sync::CancellationToken;

use connect::Connection;
use values::Usage;

/// More than a node's read slots and a few writers can keep busy.
const MAX_BLOCKING_THREADS: usize = 64;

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
    /// Say how safe the data is
    Status(cluster::status::Status),
    /// Print events as they happen
    Watch,
    /// Repair now, without waiting for nodes that are down, or set repair's rate
    Repair(cluster::heal::Repair),
    /// Read and verify every chunk, and repair what is bad
    Scrub(cluster::heal::Scrub),
    /// Move everything off a node
    Drain(cluster::members::Drain),
    /// Retire a dead or drained node, or a dead coordinator, for good
    Forget(cluster::members::Forget),
    /// Make, list and revoke access keys for S3
    #[command(subcommand)]
    Key(cluster::keys::Key),
    /// Back up or restore the catalog
    #[command(subcommand)]
    Catalog(cluster::catalog::Catalog),
    /// End an upgrade of the cluster
    #[command(subcommand)]
    Upgrade(cluster::upgrade::Upgrade),
    /// Make a cluster's certificates and token
    Certs(certs::Certs),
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
}

impl Command {
    fn is_server(&self) -> bool {
        matches!(self, Self::Node(_) | Self::Coordinator(_) | Self::Gateway(_) | Self::Console(_))
    }

    async fn run(self, connection: &Connection, json: bool, stop: CancellationToken) -> Result<()> {
        match self {
            Self::Mb(command) => command.run(&connection.client()?, json).await,
            Self::Rb(command) => command.run(&connection.client()?, json).await,
            Self::Put(command) => command.run(connection, json).await,
            Self::Get(command) => command.run(connection, json).await,
            Self::Ls(command) => command.run(&connection.client()?, json).await,
            Self::Rm(command) => command.run(connection, json).await,
            Self::Stat(command) => command.run(connection, json).await,
            Self::Status(command) => command.run(&connection.client()?, json).await,
            Self::Watch => cluster::status::watch(&connection.client()?, json).await,
            Self::Repair(command) => command.run(&connection.client()?, json).await,
            Self::Scrub(command) => command.run(&connection.client()?, json).await,
            Self::Drain(command) => command.run(&connection.client()?, json).await,
            Self::Forget(command) => command.run(&connection.client()?, json).await,
            Self::Key(command) => command.run(&connection.client()?, json).await,
            Self::Gateway(command) => command.run(connection, stop).await,
            Self::Console(command) => command.run(connection, stop).await,
            Self::Completions { shell } => completions(shell),
            Self::Catalog(command) => command.run(connection, json).await,
            Self::Upgrade(command) => command.run(&connection.client()?, json).await,
            Self::Certs(command) => command.run(json),
            Self::Health(command) => command.run(connection, json).await,
            Self::Code(command) => command.run(json),
            Self::Bench(command) => command.run(&connection.client()?, json).await,
            Self::Demo(command) => command.run().await,
            Self::Dev(command) => command.run().await,
            Self::Node(command) => command.run(connection, stop).await,
            Self::Coordinator(command) => command.run(connection, stop).await,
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
    let mut work = Box::pin(binom_platform::transport::trace::scope(
        request,
        command.run(&connection, json, stop.clone()),
    ));
    for _ in 0..=u8::from(server) {
        tokio::select! {
            result = &mut work => return result,
            _ = interrupt.recv() => stop.cancel(),
            _ = terminate.recv() => stop.cancel(),
        }
    }
    if endless { Ok(()) } else { bail!("interrupted") }
}

fn main() -> ExitCode {
    let arguments = match Arguments::try_parse() {
        Ok(arguments) => arguments,
        Err(error)
            if matches!(error.kind(), ErrorKind::ValueValidation | ErrorKind::InvalidUtf8) =>
        {
            let text = error.to_string();
            output::complain(
                text.split("\n\n").next().unwrap_or_default().trim_start_matches("error: "),
            );
            return ExitCode::from(2);
        }
        Err(error) => error.exit(),
    };
    logging::start(arguments.command.is_server(), arguments.log_format);
    let mut builder = tokio::runtime::Builder::new_multi_thread();
    let runtime = builder.enable_all().max_blocking_threads(MAX_BLOCKING_THREADS).build();
    let result = runtime.context("cannot start").and_then(|runtime| {
        let result = runtime.block_on(run(arguments));
        // A thread may be blocked on standard input for ever.
        runtime.shutdown_background();
        result
    });
    match result {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            output::complain(&format!("{error:#}"));
            ExitCode::from(if error.is::<Usage>() { 2 } else { 1 })
        }
    }
}
