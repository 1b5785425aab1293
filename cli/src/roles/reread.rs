//! Following changes to a server's tokens, certificates and master keys, and telling the coordinators.
//!
//! The files are read again and again, which works whether they are edited, replaced, or reached
//! through a link that is changed. Their content is taken once it has been the same twice, since a
//! copy may be under way. What cannot be used is reported, and the process keeps what it has.

use std::borrow::Cow;
use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, Result};
use binom_platform::transport::{CHECK_IN_EVERY, Channels, Credentials, within};
use binom_platform::world::{blocking, spawn};
use binom_proto::v1::CheckInRequest;
use futures::future::join_all;
use itertools::Itertools;
use tokio::time::{Instant, sleep};

use crate::connect::read;

const EVERY: Duration = Duration::from_millis(500);
const CHECK_IN_DEADLINE: Duration = Duration::from_secs(1);

/// A server, as the coordinators are to know it.
pub struct Server {
    pub name: String,
    /// The coordinators' addresses, with commas between them.
    pub coordinators: String,
    /// It is a node or a coordinator.
    pub is_called: bool,
}

/// The files that a server was started with.
#[derive(Clone)]
pub struct Files {
    pub token: Option<PathBuf>,
    pub ca: Option<PathBuf>,
    pub certificate: Option<PathBuf>,
    pub key: Option<PathBuf>,
    pub master_keys: Option<PathBuf>,
}

/// What some files hold, or why one cannot be read.
type Contents<const N: usize> = Result<[Option<Vec<u8>>; N], String>;

/// Files that take effect together.
struct Followed<const N: usize> {
    what: &'static str,
    paths: [Option<PathBuf>; N],
    seen: Option<Contents<N>>,
    in_use: Option<Contents<N>>,
    problem: Option<String>,
}

impl<const N: usize> Followed<N> {
    fn new(what: &'static str, paths: [Option<PathBuf>; N]) -> Self {
        // A pipe can be read only once.
        let again = paths.iter().flatten().all(|path| path.is_file());
        let paths = paths.map(|path| path.filter(|_| again));
        Self { what, paths, seen: None, in_use: None, problem: None }
    }

    async fn look(&mut self, take: impl Fn(&[Option<Vec<u8>>; N]) -> Result<()>) {
        if self.paths.iter().all(Option::is_none) {
            return;
        }
        let paths = self.paths.clone();
        let now = blocking(move || read_all(&paths).map_err(|error| format!("{error:#}"))).await;
        if self.seen.replace(now.clone()).as_ref() != Some(&now) {
            return;
        }
        let names = self.paths.iter().flatten().map(|path| path.display()).join(", ");
        let (what, is_new) = (self.what, self.in_use.as_ref() != Some(&now));
        let cause = match &now {
            Ok(contents) if is_new => take(contents).context(names).err().map(|e| format!("{e:#}")),
            Ok(_) => None,
            Err(cause) => Some(cause.clone()),
        };
        let problem = cause.map(|cause| format!("it keeps the {what} that it has: {cause}"));
        let is_news = problem != self.problem;
        match &problem {
            Some(problem) if is_news => tracing::warn!("{problem}"),
            None if is_news || (is_new && self.in_use.is_some()) => {
                tracing::info!("now using the {what} in its files");
            }
            _ => {}
        }
        if problem.is_none() {
            self.in_use = Some(now);
        }
        self.problem = problem;
    }
}

fn read_all<const N: usize>(paths: &[Option<PathBuf>; N]) -> Result<[Option<Vec<u8>>; N]> {
    let mut contents = [const { None }; N];
    for (content, path) in contents.iter_mut().zip(paths) {
        *content = path.as_deref().map(read).transpose()?;
    }
    Ok(contents)
}

/// Keeps `credentials` up to date with the files, for as long as the process lives.
pub fn start(files: Files, credentials: &Credentials, server: Server) {
    spawn(follow(files, credentials.clone(), server.is_called));
    spawn(check_in(credentials.clone(), server));
}

fn text(file: &Option<Vec<u8>>) -> Cow<'_, str> {
    String::from_utf8_lossy(file.as_deref().unwrap_or_default())
}

async fn follow(files: Files, credentials: Credentials, is_called: bool) {
    let mut tokens = Followed::new("tokens", [files.token]);
    let mut certificates = Followed::new("certificates", [files.ca, files.certificate, files.key]);
    let mut masters = Followed::new("master keys", [files.master_keys]);
    loop {
        let take_tokens =
            |[file]: &[Option<Vec<u8>>; 1]| Ok(credentials.replace_tokens(&text(file))?);
        let take_masters =
            |[file]: &[Option<Vec<u8>>; 1]| Ok(credentials.replace_master_keys(&text(file))?);
        let take_certificates = |[ca, certificate, key]: &[Option<Vec<u8>>; 3]| -> Result<()> {
            let identity = certificate.as_deref().zip(key.as_deref());
            Ok(credentials.replace_certificates(ca.as_deref(), identity, is_called)?)
        };
        tokens.look(take_tokens).await;
        certificates.look(take_certificates).await;
        masters.look(take_masters).await;
        let problems = [&tokens.problem, &certificates.problem, &masters.problem];
        credentials.set_problems(problems.into_iter().flatten().cloned().collect());
        sleep(EVERY).await;
    }
}

/// A server that can be asked checks in only to report a problem, or the end of one.
async fn check_in(credentials: Credentials, server: Server) {
    let (channels, process) = (Channels::new(credentials.clone()), rand::random());
    let (mut told, mut due) = (credentials.report(), Instant::now());
    loop {
        let report = credentials.report();
        let is_wanted =
            !(server.is_called && report.problems.is_empty() && told.problems.is_empty());
        if is_wanted && (report != told || Instant::now() >= due) {
            (told, due) = (report.clone(), Instant::now() + CHECK_IN_EVERY);
            let (name, can_be_asked) = (server.name.clone(), server.is_called);
            let request = CheckInRequest { process, name, can_be_asked, report: Some(report) };
            let mut calls = Vec::new();
            for channel in server.coordinators.split(',').flat_map(|at| channels.to(at.trim())) {
                let request = request.clone();
                calls.push(async move {
                    // One that is down, or runs an older binom, misses nothing that matters.
                    let _ = within(CHECK_IN_DEADLINE, channel.secrets().check_in(request)).await;
                });
            }
            join_all(calls).await;
        }
        sleep(EVERY).await;
    }
}
