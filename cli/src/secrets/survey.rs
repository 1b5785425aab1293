//! What every process runs with, and what therefore speaks against the next step of a change.

use std::collections::BTreeMap;
use std::time::Duration;

use anyhow::{Result, ensure};
use binom_client::Client;
use binom_platform::transport::{CallError, Channel, Credentials, within};
use binom_proto::v1::{MirrorStatus, Nothing, SecretsReport, ShowSecretsReply};
use futures::{StreamExt, stream};
use itertools::Itertools;

use super::Kind;
use crate::connect::Connection;

const DEADLINE: Duration = Duration::from_secs(5);
const CALLS_AT_ONCE: usize = 64;

/// A token is in use until no call has carried it for this long. A client that is in the middle
/// of a put or a get renews its lease more often.
const QUIET: Duration = Duration::from_secs(10);

/// For this long, a call with a wrong token is worth a remark.
const REFUSAL_SHOWN: Duration = Duration::from_secs(600);

#[derive(Default)]
pub struct Survey {
    pub processes: Vec<(String, SecretsReport)>,
    /// Those of them that are gateways or consoles.
    pub clients: Vec<(String, SecretsReport)>,
    /// Who did not say, and why.
    silent: Vec<String>,
    /// By token and host, how long ago the last call was. A refused token is empty.
    uses: BTreeMap<(String, String), Duration>,
    mirror: MirrorStatus,
}

fn accepted(kind: Kind, report: &SecretsReport) -> &[String] {
    match kind {
        Kind::Token => &report.tokens,
        Kind::Ca => &report.authorities,
    }
}

async fn ask(address: &str, credentials: &Credentials) -> Result<ShowSecretsReply, String> {
    let channel = Channel::new(address, credentials).map_err(|refusal| refusal.message)?;
    let answer = within(DEADLINE, channel.secrets().show(Nothing {})).await;
    answer.map_err(|status| match CallError::from(status) {
        error if error.is_unimplemented() => {
            "runs an older binom, which takes one token and reads its files only at start".into()
        }
        error if error.is_unauthenticated() => "does not accept this command's token".into(),
        error => format!("cannot be asked: {error}"),
    })
}

impl Survey {
    pub async fn take(connection: &Connection) -> Result<Self> {
        Self::asking(connection, true).await
    }

    /// Asks only the coordinators. Gateways and consoles check in with each, so one answer is enough.
    pub async fn of_clients(connection: &Connection) -> Result<Self> {
        let survey = Self::asking(connection, false).await?;
        ensure!(!survey.processes.is_empty(), "{}", super::summary(&survey.silent));
        Ok(survey)
    }

    async fn asking(connection: &Connection, nodes_too: bool) -> Result<Self> {
        let (endpoint, token) = connection.resolve()?;
        let credentials = &connection.credentials(&token)?;
        let status = Client::with(&endpoint, credentials.clone())?.status().await?;
        let coordinators = status
            .coordinators
            .into_iter()
            .map(|c| (format!("coordinator {}", c.address), c.address));
        let nodes = status.nodes.into_iter().map(|n| (format!("node {}", n.name), n.address));
        let answers = stream::iter(coordinators.chain(nodes.filter(|_| nodes_too)))
            .map(|(name, address)| async move { (name, ask(&address, credentials).await) })
            .buffered(CALLS_AT_ONCE);
        let mirror = status.catalog_mirror.unwrap_or_default();
        Ok(Self { mirror, ..Self::of(answers.collect().await) })
    }

    fn of(answers: Vec<(String, Result<ShowSecretsReply, String>)>) -> Self {
        let (mut survey, mut others) = (Self::default(), BTreeMap::new());
        for (name, answer) in answers {
            let Ok(reply) = answer.inspect_err(|why| survey.silent.push(format!("{name} {why}")))
            else {
                continue;
            };
            survey.processes.push((name, reply.own.unwrap_or_default()));
            for call in reply.uses {
                let age = Duration::from_millis(call.age_ms);
                let least = survey.uses.entry((call.token, call.host)).or_insert(age);
                *least = age.min(*least);
            }
            for other in reply.checked_in.into_iter().filter(|other| !other.can_be_asked) {
                others.insert(other.process, (other.name, other.report.unwrap_or_default()));
            }
        }
        survey.clients.extend(others.into_values().sorted_by(|a, b| a.0.cmp(&b.0)));
        survey.processes.extend(survey.clients.clone());
        survey
    }

    /// All that any process accepts.
    pub fn accepted(&self, kind: Kind) -> Vec<String> {
        let all = self.processes.iter().flat_map(|(_, report)| accepted(kind, report));
        all.unique().cloned().collect()
    }

    /// Why somebody may be locked out if processes begin to use this token or CA.
    pub fn against_using(&self, kind: Kind, id: &str) -> Vec<String> {
        let lacking = self
            .processes
            .iter()
            .filter(|(_, report)| !accepted(kind, report).iter().any(|a| a == id));
        let lacking =
            lacking.map(|(name, _)| format!("{name} does not accept {} {id}", kind.noun()));
        self.silent.iter().cloned().chain(lacking).collect()
    }

    /// Why somebody may be locked out if these tokens or CAs are dropped.
    pub fn against_dropping(&self, kind: Kind, is_dropped: impl Fn(&str) -> bool) -> Vec<String> {
        let is_dropped = |id: &str| !id.is_empty() && is_dropped(id);
        let mut objections = self.silent.clone();
        for (name, report) in &self.processes {
            let (used, verb) = match kind {
                Kind::Token => (report.tokens.first().map_or("", |id| id), "sends"),
                Kind::Ca => (&report.signed_by[..], "has a certificate from"),
            };
            if is_dropped(used) {
                objections.push(format!("{name} {verb} {} {used}", kind.noun()));
            } else if accepted(kind, report).iter().all(|id| is_dropped(id)) {
                objections.push(format!("{name} accepts no other {}", kind.noun()));
            }
        }
        if kind == Kind::Token && self.mirror.under_earlier_token {
            objections.push("the catalog's mirror is still sealed under the earlier token".into());
        }
        if kind == Kind::Token && self.mirror.token_unknown {
            objections.push("it is not known yet which token opens the catalog's mirror".into());
        }
        for ((id, host), age) in &self.uses {
            if kind == Kind::Token && is_dropped(id) && *age < QUIET {
                let (age, quiet) = (age.as_secs(), QUIET.as_secs());
                objections
                    .push(format!("{host} sent token {id} {age} s ago, and {quiet} s must pass"));
            }
        }
        objections
    }

    /// What an operator should know, whatever the next step is.
    pub fn remarks(&self) -> Vec<String> {
        let mut remarks = self.silent.clone();
        for (name, report) in &self.processes {
            remarks.extend(report.problems.iter().map(|problem| format!("{name}: {problem}")));
        }
        let (accepted, sent) = (self.accepted(Kind::Token), |id: &String| {
            self.processes.iter().any(|(_, report)| report.tokens.first() == Some(id))
        });
        for ((id, host), age) in &self.uses {
            let seconds = age.as_secs();
            if id.is_empty() && *age < REFUSAL_SHOWN {
                remarks.push(format!("{host} was refused for a wrong token {seconds} s ago"));
            } else if accepted.contains(id) && !sent(id) {
                remarks.push(format!("{host} last sent token {id} {seconds} s ago"));
            }
        }
        remarks
    }
}

#[cfg(test)]
mod tests {
    use binom_proto::v1::{CheckInRequest, TokenUse};

    use super::*;

    fn report(tokens: &str) -> Option<SecretsReport> {
        Some(SecretsReport {
            tokens: tokens.split(' ').map(Into::into).collect(),
            ..Default::default()
        })
    }

    /// A node, a gateway that has checked in with it, and how long ago it saw the old token.
    fn survey(node: &str, gateway: &str, age_ms: u64) -> Survey {
        let name = "gateway".to_owned();
        let reply = ShowSecretsReply {
            own: report(node),
            uses: vec![TokenUse { token: "old".into(), host: "host".into(), age_ms }],
            checked_in: vec![CheckInRequest {
                name,
                report: report(gateway),
                ..Default::default()
            }],
        };
        Survey::of(vec![("node".into(), Ok(reply))])
    }

    #[test]
    fn each_step_waits_for_the_last_process() {
        let using = |survey: Survey| survey.against_using(Kind::Token, "new");
        assert_eq!(using(survey("old", "old new", 0)), ["node does not accept token new"]);
        assert!(using(survey("old new", "old new", 0)).is_empty());

        let dropping = |survey: Survey| survey.against_dropping(Kind::Token, |id| id != "new");
        assert_eq!(dropping(survey("new old", "old new", 60_000)), ["gateway sends token old"]);
        assert!(
            dropping(survey("new old", "new old", 3000))[0].starts_with("host sent token old 3 s")
        );
        assert!(dropping(survey("new old", "new old", 60_000)).is_empty());
        let mut new_leader = survey("new old", "new old", 60_000);
        new_leader.mirror.token_unknown = true;
        assert!(dropping(new_leader)[0].contains("which token opens the catalog's mirror"));

        let down = || Survey::of(vec![("node".into(), Err("cannot be asked".into()))]);
        assert_eq!([using(down()), dropping(down())], [["node cannot be asked"]; 2]);
    }
}
