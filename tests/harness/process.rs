//! Processes that end with their handles.

use std::fs::File;
use std::io::{BufRead, BufReader};
use std::net::{Ipv4Addr, TcpListener};
use std::path::Path;
use std::process::{Child, Stdio};

use rustix::process::{Pid, Signal, kill_process};

use super::Run;

pub struct Process(pub Child);

impl Process {
    /// Starts a command in the background, with its standard error going to a log.
    pub fn spawn(mut run: Run, log: &Path) -> Self {
        let log = File::options().create(true).append(true).open(log).unwrap();
        Self(run.command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(log).spawn().unwrap())
    }

    pub fn signal(&self, signal: Signal) {
        kill_process(Pid::from_child(&self.0), signal).unwrap();
    }

    pub fn first_line(&mut self) -> String {
        BufReader::new(self.0.stdout.as_mut().unwrap()).lines().next().expect("it stopped").unwrap()
    }

    /// Waits for it to end, and returns its exit status.
    pub async fn exit_code(&mut self) -> Option<i32> {
        super::eventually("the process end", async || {
            self.0.try_wait().unwrap().ok_or_else(String::new)
        })
        .await
        .code()
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}

/// A free port on a loopback address that no other test uses, so that the port is still free when
/// a server is started or restarted on it. Only Linux has such addresses to spare.
pub fn own_address() -> String {
    let octet = || rand::random_range(1..255);
    let own = Ipv4Addr::new(127, octet(), octet(), octet());
    let ip = if cfg!(target_os = "linux") { own } else { Ipv4Addr::LOCALHOST };
    TcpListener::bind((ip, 0)).unwrap().local_addr().unwrap().to_string()
}
