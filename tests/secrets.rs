//! Changing the token and the certificates of running processes, with mistakes on the way.

use std::fs;
use std::path::PathBuf;

use serde_json::Value;
use tempfile::TempDir;

use crate::harness::curl::{Request, has_curl};
use crate::harness::{Process, Run, binom, data, eventually, own_address, until};

const FILES: [&str; 4] = ["token", "ca.pem", "server.pem", "server.key"];

/// The operator has the directory `made`, and the servers read their copies in `etc`.
struct Site {
    home: TempDir,
    endpoint: String,
}

impl Site {
    fn path(&self, name: &str) -> PathBuf {
        self.home.path().join(name)
    }

    fn text(&self, name: &str) -> String {
        fs::read_to_string(self.path(name)).unwrap()
    }

    fn binom(&self, secrets: &str, line: &str) -> Run {
        let mut run = binom(self.home.path(), &Vec::from_iter(line.split(' ')));
        let variables = ["BINOM_TOKEN_FILE", "BINOM_TLS_CA", "BINOM_TLS_CERT", "BINOM_TLS_KEY"];
        run.command.env("BINOM_ENDPOINT", &self.endpoint);
        run.command.envs(variables.into_iter().zip(FILES.map(|name| format!("{secrets}/{name}"))));
        run
    }

    fn start(&self, name: &str, line: &str) -> Process {
        Process::spawn(self.binom("etc", line), &self.path(&format!("{name}.log")))
    }

    fn copy(&self, from: &str, to: &str, names: &[&str]) {
        fs::create_dir_all(self.path(to)).unwrap();
        for name in names {
            fs::copy(self.path(from).join(name), self.path(to).join(name)).unwrap();
        }
    }

    /// Waits until the coordinator, the node, the gateway and the console all pass a test.
    async fn all(&self, what: &str, holds: impl Fn(&Value) -> bool) {
        eventually(what, async || {
            let shown = self.binom("made", "secrets --json").output();
            let survey: Value = serde_json::from_slice(&shown.stdout).unwrap_or_default();
            let all = survey["processes"].as_array().filter(|all| all.len() == 4);
            all.filter(|all| all.iter().all(&holds)).map(drop).ok_or(format!("{shown:?}"))
        })
        .await;
    }

    fn advice(&self) -> String {
        self.binom("made", "status").json()["advice"].to_string()
    }
}

fn count(list: &Value) -> usize {
    list.as_array().unwrap().len()
}

#[tokio::test]
async fn the_token_and_the_ca_are_changed_with_no_restart_and_a_bad_file_changes_nothing() {
    if !has_curl() {
        return;
    }
    let site = Site { home: tempfile::tempdir().unwrap(), endpoint: own_address() };
    let operator = |line: &str| site.binom("made", line);
    operator("certs made --host s3.example,2001:db8::1").bytes();
    operator("certs other").bytes();
    site.copy("made", "etc", &FILES);
    site.copy("made", "old", &FILES);
    let flags = format!("--listen {} --min-tolerance 0", site.endpoint);
    let mut coordinator = site.start("coordinator", &format!("coordinator --dir catalog {flags}"));
    coordinator.first_line();
    let node = site.start("node", "node --dir disk");
    let mut web = ["gateway", "console"]
        .map(|role| site.start(role, &format!("{role} --listen 127.0.0.1:0")));
    let [gateway, console] = web.each_mut().map(Process::first_line);
    site.all("every process", |process| count(&process["accepts"]) == 1).await;
    operator("mb bucket").bytes();
    operator("put - bucket/key").input(&data(1, 1000)).bytes();
    let call = |method: &str, path: &str, pass: &str| {
        let request = Request::to(&format!("https://{console}/api/{path}"));
        let bearer = format!("Authorization: Bearer {pass}");
        request.trusting(&site.path("made/ca.pem")).with(&["-X", method, "-H", &bearer]).send()
    };
    let sign_in = |token: &str| {
        let answer: Value =
            serde_json::from_slice(&call("POST", "sign-in", token.trim()).1).unwrap();
        answer["session"].as_str().unwrap().to_owned()
    };
    until("an anchor", || site.path("disk/mirror/anchor").exists()).await;
    let first_fingerprint = fs::read(site.path("disk/mirror/anchor")).unwrap()[4..12].to_vec();
    let old_session = sign_in(&site.text("old/token"));

    fs::write(site.path("etc/token"), &site.text("made/token")[..20]).unwrap();
    site.copy("other", "etc", &["server.pem"]);
    site.all("both problems", |process| count(&process["problems"]) == 2).await;
    until("them in the status", || site.advice().matches("it keeps the").count() == 8).await;
    assert!(site.text("node.log").contains("etc/token: the last line looks cut short"));
    assert!(site.text("gateway.log").contains("the certificate and its key do not fit"));
    site.copy("other", "etc", &["server.key"]);
    until("a stranger's refused", || site.text("node.log").contains("not signed by a trusted CA"))
        .await;
    assert!(site.binom("old", "get bucket/key -").bytes() == data(1, 1000));
    site.copy("made", "etc", &FILES);
    until("no problem", || !site.advice().contains("it keeps the")).await;

    operator("secrets switch token --dir made").fails(1, "`binom secrets add` makes one");
    operator("secrets add token ca --dir made").bytes();
    let added = site.text("made/token");
    operator("secrets add token ca --dir made").bytes();
    operator("secrets drop token --dir made").fails(1, "`binom secrets switch` first");
    operator("secrets switch token ca --dir made").fails(1, "node disk does not accept token");
    assert_eq!(site.text("made/token"), added);
    site.copy("made", "etc", &FILES);
    site.all("two of each", |p| (count(&p["accepts"]), count(&p["trusts"])) == (2, 2)).await;

    let new_id = operator("secrets").json()["tokens"][1]["id"].clone();
    let said = operator("secrets switch token ca --dir made").text();
    assert!(said.contains("Renew the copy of the token"), "{said}");
    operator("secrets drop token --dir made").fails(1, "node disk sends token");
    operator("secrets drop ca --dir made").fails(1, "node disk has a certificate from CA");
    site.copy("made", "etc", &FILES);
    site.all("the new ones in use", |p| p["sends"] == new_id && p["signed_by"] == p["trusts"][0])
        .await;
    let new_session = sign_in(site.text("made/token").lines().next().unwrap());
    site.binom("old", "ls").fails(1, "does not vouch for its certificate");
    site.binom("old", "ls --tls-ca made/ca.pem").bytes();
    let shown = operator("secrets").text();
    assert!(shown.contains("last sent token") && !shown.contains(site.text("old/token").trim()));

    let fingerprint = || fs::read(site.path("disk/mirror/anchor")).unwrap()[4..12].to_vec();
    until("the mirror sealed anew", || fingerprint() != first_fingerprint).await;
    until("the status say so", || !site.advice().contains("earlier token")).await;
    operator("secrets drop token ca --dir made --force").bytes();
    site.copy("made", "etc", &FILES);
    site.all("one of each", |p| (count(&p["accepts"]), count(&p["trusts"])) == (1, 1)).await;
    site.binom("old", "ls --tls-ca made/ca.pem").fails(1, "refused the token");
    assert!(operator("secrets").text().contains("was refused for a wrong token"));
    assert_eq!([&old_session, &new_session].map(|pass| call("GET", "status", pass).0), [401, 200]);
    assert!(operator("get bucket/key -").bytes() == data(1, 1000));
    // The new certificate has kept the names of the old one.
    for host in ["s3.example", "[2001:db8::1]"] {
        let request =
            Request::to(&format!("https://{host}/_health")).trusting(&site.path("made/ca.pem"));
        assert_eq!(
            request.with(&["--connect-to", &format!("::{gateway}")]).send().0,
            200,
            "{host}"
        );
    }
    operator(&format!("health --gateway {gateway}")).bytes();
    operator(&format!("health --gateway {console}")).bytes();

    // From now on only the new token recovers the catalog.
    drop((coordinator, node));
    fs::remove_dir_all(site.path("catalog")).unwrap();
    let recover = |secrets: &str| {
        site.copy(secrets, "etc", &["token"]);
        let line = format!("coordinator --dir catalog {flags} --recover");
        (site.start("coordinator", &line), site.start("node", "node --dir disk"))
    };
    let mut wrong = recover("old");
    assert_eq!(wrong.0.exit_code().await, Some(1));
    assert!(site.text("coordinator.log").contains("disk was sealed under another token"));
    drop(wrong);
    let _right = recover("made");
    until("the object back", || operator("get bucket/key -").output().stdout == data(1, 1000))
        .await;
}
