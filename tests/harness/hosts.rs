//! Hosts on one machine: network namespaces on a bridge, with file systems for disks.
//!
//! The test first runs itself again in namespaces of its own, so none of its traffic can leave, and
//! all that it makes there vanishes with its processes.

use std::path::Path;
use std::process::{Command, Stdio};

use super::command::has_tool;
use super::{Process, Run};

const INSIDE: &str = "BINOM_TEST_INSIDE";

fn run(line: &str) {
    let mut words = line.split(' ');
    let mut command = Command::new(words.next().unwrap());
    command.args(words);
    Run::of(command).bytes();
}

/// Whether this process is inside. If not, the test with this name has by now passed there, or has
/// been skipped.
pub fn isolate(test: &str) -> bool {
    if std::env::var_os(INSIDE).is_some() {
        let links = Command::new("ip").args(["-o", "link", "show", "up"]).output().unwrap();
        assert!(links.stdout.is_empty(), "this network is in use; do not set {INSIDE}");
        run("ip link add name switch address 02:00:00:00:00:01 type bridge");
        run("ip address add 10.77.0.1/24 dev switch");
        run("ip link set lo up");
        run("ip link set switch up");
        return true;
    }
    let trial = "ip link add name one type veth peer name two && ip link add name three type bridge \
                 && nsenter --version && mount -t tmpfs none /tmp";
    if has_tool(&["unshare", "-rnm", "sh", "-c", trial]) {
        let mut again = Command::new("unshare");
        again.arg("-rnm").arg(std::env::current_exe().unwrap()).env(INSIDE, "1");
        again.args(["--exact", test, "--nocapture"]);
        let output = Run::of(again).output();
        let [said, logged] =
            [&output.stdout, &output.stderr].map(|text| String::from_utf8_lossy(text));
        print!("{said}");
        assert!(output.status.success() && said.contains("1 passed"), "{logged}");
    }
    false
}

/// Mounts a new, empty disk, in place of any that is there.
pub fn new_disk(path: &Path) {
    if path.exists() {
        Run::of(Command::new("umount")).with(path).bytes();
    }
    std::fs::create_dir_all(path).unwrap();
    let mut mount = Command::new("mount");
    mount.args(["-t", "tmpfs", "-o", "size=2g", "disk"]);
    Run::of(mount).with(path).bytes();
}

impl Run {
    fn with(mut self, path: &Path) -> Self {
        self.command.arg(path);
        self
    }
}

pub fn address(number: usize) -> String {
    format!("10.77.0.{}", 10 + number)
}

pub struct Namespace {
    number: usize,
    keeper: Process,
}

impl Namespace {
    /// A host at the [`address`] of this number.
    pub fn new(number: usize) -> Self {
        let mut keeper = Command::new("unshare");
        keeper.args(["--net", "sh", "-c", "echo; read -r _"]);
        let mut keeper =
            Process(keeper.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().unwrap());
        keeper.first_line();
        let (pid, host) = (keeper.0.id(), Self { number, keeper });
        run(&format!("ip link add name port{number} type veth peer name eth0 netns {pid}"));
        run(&format!("ip link set port{number} master switch up"));
        let (enter, address) = (host.enter().join(" "), address(number));
        run(&format!("{enter} ip address add {address}/24 dev eth0"));
        run(&format!("{enter} ip link set lo up"));
        run(&format!("{enter} ip link set eth0 up"));
        host
    }

    /// What to put before a command, to run it there.
    pub fn enter(&self) -> Vec<String> {
        ["nsenter", "--target", &self.keeper.0.id().to_string(), "--net"].map(String::from).to_vec()
    }

    /// A host that is off answers nothing, not even that a port is closed.
    pub fn power(&self, on: bool) {
        run(&format!("ip link set port{} {}", self.number, if on { "up" } else { "down" }));
    }
}
