//! A process under strace, and the system calls that it has made.
//!
//! A moment is an offset in strace's output. A restarted process appends to the same file.

use std::collections::HashMap;
use std::fs;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::process::Command;

use rustix::process::{Pid, Signal, kill_process};

use crate::harness::{Process, Run, TOKEN, binom};

/// All that can change a file or a name, and what answers go out by.
const CALLS: &str = "trace=?open,openat,?mkdir,mkdirat,?rename,?renameat,renameat2,?unlink,unlinkat,?rmdir,\
                     write,pwrite64,writev,sendto,sendmsg,ftruncate,fsync,fdatasync";

pub struct Traced {
    pub strace: Process,
    output: PathBuf,
}

impl Traced {
    /// Starts `binom` in a directory, with more options for strace.
    pub fn start(home: &Path, options: &[&str], arguments: &[&str]) -> Self {
        let output = home.join("trace");
        let mut strace = Command::new("strace");
        strace.args([
            "-f",
            "--seccomp-bpf",
            "-qq",
            "-yy",
            "-xx",
            "-s",
            "99999999",
            "-e",
            CALLS,
            "-A",
            "-o",
        ]);
        strace
            .arg(&output)
            .args(options)
            .arg(binom(home, &[]).command.get_program())
            .args(arguments);
        strace.env("BINOM_TOKEN", TOKEN).current_dir(home);
        Self { strace: Process::spawn(Run::of(strace), &home.join("log")), output }
    }

    /// The process itself, which is strace's one child.
    fn traced(&self) -> Option<Pid> {
        let children =
            fs::read_to_string(format!("/proc/{0}/task/{0}/children", self.strace.0.id()));
        Pid::from_raw(children.ok()?.trim().parse().ok()?)
    }

    pub fn now(&self) -> u64 {
        fs::metadata(&self.output).unwrap().len()
    }
}

impl Drop for Traced {
    fn drop(&mut self) {
        while let Ok(None) = self.strace.0.try_wait() {
            self.traced().map(|pid| kill_process(pid, Signal::KILL));
            std::thread::yield_now();
        }
    }
}

pub struct Call {
    pub name: String,
    pub arguments: Vec<String>,
    /// `None` if the process was killed in it.
    pub result: Option<i64>,
    pub began: u64,
    pub ended: u64,
}

impl Call {
    /// An argument that is a string, or the path of one that is a descriptor.
    pub fn bytes(&self, argument: usize) -> Vec<u8> {
        let digit = |byte: u8| (byte as char).to_digit(16).unwrap() as u8;
        let text = self.arguments[argument].as_bytes();
        memchr::memchr_iter(b'\\', text)
            .map(|at| digit(text[at + 2]) << 4 | digit(text[at + 3]))
            .collect()
    }

    pub fn path(&self, argument: usize) -> PathBuf {
        String::from_utf8(self.bytes(argument)).unwrap().into()
    }

    pub fn number(&self, argument: usize) -> usize {
        self.arguments[argument].parse().unwrap()
    }
}

/// The calls of the processes that were started in a directory, in the order of their ends.
pub fn calls(home: &Path) -> Vec<Call> {
    let (mut calls, mut unfinished, mut ended) = (Vec::new(), HashMap::new(), 0);
    for line in fs::read_to_string(home.join("trace")).unwrap().lines() {
        let start = ended;
        ended += line.len() as u64 + 1;
        let (thread, text) = line.split_once(' ').unwrap();
        let (began, text) =
            match (text.trim_start().strip_prefix("<... "), text.strip_suffix(" <unfinished ...>"))
            {
                (Some(resumed), _) => {
                    let (began, head): (u64, &str) = unfinished.remove(thread).unwrap();
                    (began, format!("{head}{}", resumed.split_once("resumed>").unwrap().1))
                }
                (None, Some(head)) => {
                    unfinished.insert(thread, (start, head));
                    continue;
                }
                (None, None) => (start, text.to_owned()),
            };
        let Some((call, result)) = text.rsplit_once(" = ") else { continue };
        let (name, arguments) = call
            .trim()
            .trim_end_matches(')')
            .trim_end_matches(" <unfinished ...>")
            .split_once('(')
            .unwrap();
        let arguments = arguments.split(',').map(|argument| argument.trim().to_owned()).collect();
        let result = result.split([' ', '<']).next().unwrap().parse().ok();
        calls.push(Call { name: name.to_owned(), arguments, result, began, ended });
    }
    calls
}

/// A write in which a process was killed may or may not have happened. This makes it so.
pub fn finish_writes(home: &Path) {
    for call in calls(home).iter().filter(|call| call.name == "pwrite64" && call.result.is_none()) {
        let file = fs::File::options().write(true).open(call.path(0)).unwrap();
        file.write_all_at(&call.bytes(1), call.number(3) as u64).unwrap();
    }
}

/// When a server began to send the last answer that had been seen by a moment.
pub fn answered(calls: &[Call], address: &str, seen: u64) -> u64 {
    let socket = format!("[{address}->");
    let answers =
        calls.iter().filter(|call| call.began < seen && call.arguments[0].contains(&socket));
    answers.map(|call| call.began).max().unwrap()
}
