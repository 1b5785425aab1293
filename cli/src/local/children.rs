//! The child processes of a local cluster. None is restarted, and none outlives this process.

use std::fs::{self, File};
use std::io::{BufRead, BufReader, Seek, SeekFrom};
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use binom_platform::world::blocking;
use rustix::process::{Pid, Signal, kill_process};

use crate::output::COMPLAINT_PREFIX;

/// How long children may take to stop before they are killed. They have nothing to save.
const GRACE: Duration = Duration::from_secs(3);

struct Child {
    name: String,
    process: std::process::Child,
    /// Where this run begins in its log.
    log_start: u64,
}

pub struct Children {
    dir: PathBuf,
    running: Vec<Child>,
}

impl Children {
    pub fn new(dir: &Path) -> Self {
        Self { dir: dir.to_owned(), running: Vec::new() }
    }

    fn file(&self, name: &str, extension: &str) -> PathBuf {
        self.dir.join(format!("{name}.{extension}"))
    }

    /// Starts `binom` with these arguments, and with no setting from the environment but `variables`.
    ///
    /// Call it on the main thread: the kernel kills a child when the thread that made it ends.
    pub fn start(
        &mut self,
        name: &str,
        arguments: &[String],
        variables: &[(&str, &str)],
    ) -> Result<()> {
        let failed = || format!("cannot start {name}");
        let log = File::options().create(true).append(true).open(self.file(name, "log"));
        let log = log.with_context(failed)?;
        let log_start = log.metadata().with_context(failed)?.len();
        let mut command = Command::new(std::env::current_exe().with_context(failed)?);
        for (variable, _) in std::env::vars_os() {
            if variable.as_encoded_bytes().starts_with(b"BINOM_") && variable != "BINOM_LOG" {
                command.env_remove(variable);
            }
        }
        command.args(arguments).arg(format!("--parent={}", std::process::id()));
        command
            .envs(variables.iter().copied())
            .stdin(Stdio::null())
            .stdout(Stdio::piped())
            .stderr(log);
        // In a process group of its own, it does not get the terminal's Ctrl-C before we have seen
        // it.
        let process = command.process_group(0).spawn().with_context(failed)?;
        let written = fs::write(self.file(name, "pid"), format!("{}\n", process.id()));
        self.running.push(Child { name: name.to_owned(), process, log_start });
        written.with_context(failed)
    }

    /// The address that the child started last prints once it listens, or why it stopped instead.
    pub async fn address(&mut self) -> Result<String> {
        let stdout = self.running.last_mut().and_then(|child| child.process.stdout.take());
        let line = blocking(move || BufReader::new(stdout?).lines().next()?.ok()).await;
        match line {
            Some(address) => Ok(address),
            None => {
                let child = self.running.pop().context("no child is running")?;
                Err(anyhow::Error::msg(self.wait_for_exit(child)))
            }
        }
    }

    /// Waits for a child that has stopped or is about to, and says how it ended.
    fn wait_for_exit(&self, mut child: Child) -> String {
        let status = child.process.wait().map_or_else(|error| error.to_string(), |s| s.to_string());
        let complaint = File::open(self.file(&child.name, "log")).ok().and_then(|mut log| {
            log.seek(SeekFrom::Start(child.log_start)).ok()?;
            let lines = BufReader::new(log).lines().map_while(Result::ok);
            lines.filter_map(|line| line.strip_prefix(COMPLAINT_PREFIX).map(str::to_owned)).last()
        });
        format!("{} stopped: {}", child.name, complaint.unwrap_or(status))
    }

    /// Says how each child ended that has done so since the last call.
    pub fn reap(&mut self) -> Vec<String> {
        let has_ended = |child: &mut Child| !matches!(child.process.try_wait(), Ok(None));
        let ended: Vec<_> = self.running.extract_if(.., has_ended).collect();
        ended.into_iter().map(|child| self.wait_for_exit(child)).collect()
    }

    pub fn names(&self) -> impl Iterator<Item = &str> {
        self.running.iter().map(|child| &child.name[..])
    }

    /// Kills a child outright.
    pub fn kill(&mut self, name: &str) {
        for mut child in self.running.extract_if(.., |child| child.name == name) {
            let _ = child.process.kill();
            let _ = child.process.wait();
        }
    }
}

impl Drop for Children {
    fn drop(&mut self) {
        for child in &self.running {
            // A child that has not been waited for still owns its process id. It may be frozen.
            for signal in [Signal::TERM, Signal::CONT] {
                let _ = kill_process(Pid::from_child(&child.process), signal);
            }
        }
        let deadline = Instant::now() + GRACE;
        for child in &mut self.running {
            while matches!(child.process.try_wait(), Ok(None)) && Instant::now() < deadline {
                std::thread::sleep(Duration::from_millis(5));
            }
            let _ = child.process.kill();
            let _ = child.process.wait();
        }
    }
}
