//! Running the binary as a user would, and checking how it ends.

use std::io::Write;
use std::path::Path;
use std::process::{Command, Output, Stdio};

use serde_json::Value;

pub struct Run {
    pub command: Command,
    input: Vec<u8>,
}

/// The binary that was just built, or the one in `BINOM_UNDER_TEST`, to see a test fail on another.
pub fn program() -> String {
    std::env::var("BINOM_UNDER_TEST").unwrap_or_else(|_| env!("CARGO_BIN_EXE_binom").to_owned())
}

/// Whether a tool runs here. In CI it must.
pub fn has_tool(command: &[&str]) -> bool {
    let works =
        Command::new(command[0]).args(&command[1..]).output().is_ok_and(|run| run.status.success());
    assert!(works || std::env::var_os("CI").is_none(), "{} is needed", command[0]);
    if !works {
        // Past the test harness, which would hide it.
        let note = format!("!!! SKIPPED: a test, because {} does not run !!!\n", command[0]);
        std::io::stderr().write_all(note.as_bytes()).unwrap();
    }
    works
}

pub fn has_strace() -> bool {
    has_tool(&["strace", "-o", "/dev/null", "true"])
}

/// Whether a process can be given mounts of its own.
pub fn has_mounts() -> bool {
    has_tool(&["unshare", "-rm", "mount", "-t", "tmpfs", "none", "/tmp"])
}

/// The binary, with nothing in its environment but a home of its own.
pub fn binom(home: &Path, arguments: &[&str]) -> Run {
    run_as(&[program()], home, arguments)
}

/// The same for a command that ends in some binary.
pub fn run_as(words: &[String], home: &Path, arguments: &[&str]) -> Run {
    let mut command = Command::new(&words[0]);
    command.args(&words[1..]);
    command.args(arguments).env_clear().env("HOME", home).env("TMPDIR", home).current_dir(home);
    Run::of(command)
}

impl Run {
    pub fn of(command: Command) -> Self {
        Self { command, input: Vec::new() }
    }

    pub fn input(self, input: &[u8]) -> Self {
        Self { input: input.to_vec(), ..self }
    }

    pub fn output(mut self) -> Output {
        let command =
            self.command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped());
        let mut child = command.spawn().unwrap();
        let mut stdin = child.stdin.take().unwrap();
        std::thread::spawn(move || stdin.write_all(&self.input));
        child.wait_with_output().unwrap()
    }

    /// It must succeed. Returns standard output.
    pub fn bytes(self) -> Vec<u8> {
        let output = self.output();
        assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
        output.stdout
    }

    pub fn text(self) -> String {
        String::from_utf8(self.bytes()).unwrap()
    }

    pub fn json(mut self) -> Value {
        self.command.arg("--json");
        serde_json::from_slice(&self.bytes()).unwrap()
    }

    /// It must end with this status and one line on standard error, which names the cause.
    #[track_caller]
    pub fn fails(self, code: i32, cause: &str) -> String {
        let output = self.output();
        let complaint = String::from_utf8(output.stderr).unwrap();
        assert_eq!(output.status.code(), Some(code), "{complaint}");
        let lines = complaint.lines().filter(|line| !line.contains(" INFO "));
        assert!(
            complaint.contains(cause) && lines.count() == 1,
            "wanted {cause:?} in: {complaint}"
        );
        String::from_utf8(output.stdout).unwrap()
    }
}
