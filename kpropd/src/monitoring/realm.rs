//! Makes the overview out of this host's status and its neighbours' reports.

use std::path::Path;

use anyhow::Result;
use kreplica_dump::{PrincipalName, Timestamp};
use kreplica_store::Store;

use super::monitor::Monitor;
use super::status::{ReplicaStatus, Status};
use crate::cluster_status::{ClusterStatus, MemberStatus};
use crate::control::{self, Request};
use crate::health::{Finding, Place, Severity};
use crate::overview::{Account, Host, Link, Neighbour, Note, Overview, State};

/// Which neighbours an overview has.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Scope {
    All,
    /// For a report. Each member of a cluster speaks for itself.
    Replicas,
}

impl Overview {
    /// Asks the store's daemon. If none answers, every other host is silent.
    pub fn of_database(database_name: &Path) -> Result<Self> {
        let status = match control::ask(database_name, &Request::Overview) {
            Ok(overview) => return Ok(overview),
            // Such a daemon gets no reports, so its status is all that there is to know.
            Err(error) if error.to_string().starts_with(control::OLDER_DAEMON) => {
                Status::of_database(database_name)?
            }
            Err(_) => Status::without_daemon(&Store::open(database_name)?)?,
        };
        let member = status.cluster.as_ref().map(|cluster| cluster.member.clone());
        let own = Host {
            problems: notes_of(&status, &status.problem_codes, &status.problems),
            warnings: notes_of(&status, &status.warning_codes, &status.warnings),
            ..this_host(&status, member.filter(|name| !name.is_empty()))
        };
        Ok(join(own, &status, Scope::All, |_| Account::Unable))
    }
}

impl Monitor {
    pub fn overview(&self, scope: Scope) -> Result<Overview> {
        let (status, findings) = self.examine()?;
        let name = self.credentials.identity().ok().map(|identity| identity.name);
        let mut own = this_host(&status, name);
        own.version = Some(env!("CARGO_PKG_VERSION").into());
        for finding in findings {
            let text = finding.describe(Place::On(&own.name));
            let note = Note { about: subject(&finding), ..Note::new(finding.code(), text) };
            match finding.severity() {
                Severity::Problem => own.problems.push(note),
                Severity::Warning => own.warnings.push(note),
            }
        }
        Ok(join(own, &status, scope, |name| self.reports.account_of(name)))
    }

    /// Makes this host's report each time that a link asks for it.
    pub async fn make_reports(self) {
        loop {
            self.reports.until_wanted().await;
            let monitor = self.clone();
            let made = tokio::task::spawn_blocking(move || monitor.overview(Scope::Replicas)).await;
            match made.map_err(anyhow::Error::from).flatten() {
                Ok(overview) => self.reports.publish(&overview),
                Err(error) => tracing::warn!("cannot make this host's report: {error:#}"),
            }
        }
    }
}

fn join(
    own: Host,
    status: &Status,
    scope: Scope,
    account_of: impl Fn(&str) -> Account,
) -> Overview {
    let mut neighbours = Vec::new();
    if let Some(cluster) = status.cluster.as_ref().filter(|_| scope == Scope::All) {
        for other in cluster.members.iter().filter(|other| other.name != cluster.member) {
            neighbours.push(member(cluster, other, account_of(&other.name)));
        }
    }
    for entry in &status.replicas {
        let host = replica(status, entry, &own.problems);
        let is_stock = host.link == Some(Link::Iprop);
        let account = if is_stock { Account::Unable } else { account_of(&entry.name) };
        neighbours.push(Neighbour { host, account });
    }
    Overview::join(own, neighbours)
}

/// A host with no certificate goes by the system's name for it.
fn this_host(status: &Status, name: Option<String>) -> Host {
    let system_name = || rustix::system::uname().nodename().to_string_lossy().into_owned();
    Host {
        name: name.unwrap_or_else(system_name),
        role: status.role.clone(),
        state: State::Healthy,
        serial: Some(status.serial),
        lag_updates: status.upstream.as_ref().and_then(|upstream| upstream.lag_updates),
        age_seconds: Some(0),
        last_verification: status.last_verification,
        ..Host::default()
    }
}

fn replica(status: &Status, replica: &ReplicaStatus, problems: &[Note]) -> Host {
    // Only a stock replica goes by a principal's name.
    let is_stock = replica.name.parse::<PrincipalName>().is_ok();
    let mut own = problems.iter().filter(|note| note.about.as_ref() == Some(&replica.name));
    let is_heard = if replica.connected {
        !own.any(|note| note.code == "replica-silent")
    } else {
        // A stock replica finds a daemon that has restarted only at its next poll.
        is_stock && status.daemon_running && own.next().is_none()
    };
    let last_contact = Some(replica.last_contact).filter(|&time| time != 0);
    Host {
        name: replica.name.clone(),
        link: Some(if is_stock { Link::Iprop } else { Link::Native }),
        role: "replica".into(),
        state: if is_heard { State::Following } else { State::Silent },
        serial: Some(replica.serial),
        lag_updates: Some(replica.lag_updates),
        lag_seconds: Some(replica.lag_seconds),
        age_seconds: last_contact.map(|time| Timestamp::now().0.saturating_sub(time)),
        ..Host::default()
    }
}

fn member(cluster: &ClusterStatus, member: &MemberStatus, account: Account) -> Neighbour {
    let is_primary = |it: &MemberStatus| cluster.primary.as_ref() == Some(&it.name);
    let head = cluster.members.iter().find(|it| is_primary(it)).and_then(|it| it.serial);
    let lag = head.zip(member.serial).map(|(head, serial)| head.saturating_sub(serial));
    let mut host = Host {
        name: member.name.clone(),
        link: Some(Link::Cluster),
        role: if is_primary(member) { "primary" } else { "replica" }.into(),
        state: if member.reachable { State::Following } else { State::Silent },
        serial: member.serial,
        lag_updates: lag.filter(|_| !is_primary(member)),
        ..Host::default()
    };
    // With no report, only its place in the set shows that it keeps up.
    if matches!(account, Account::Unable) && !member.in_sync && host.state.is_good() {
        host.state = State::Unhealthy;
    }
    Neighbour { host, account }
}

/// The neighbour that a finding is about.
fn subject(finding: &Finding) -> Option<String> {
    match finding {
        Finding::ReplicaDisconnected { name, .. }
        | Finding::ReplicaSilent { name, .. }
        | Finding::ReplicaBehind { name, .. }
        | Finding::ReplicaResyncOverdue { name, .. }
        | Finding::ReplicaResyncFailed { name, .. }
        | Finding::ReplicaReports { name, .. }
        | Finding::ReplicaCountsAlone { name }
        | Finding::MemberUnreachable { name, .. }
        | Finding::MemberOutOfSync { name } => Some(name.clone()),
        _ => None,
    }
}

/// A status has only words, in which a finding about a neighbour starts with that one's name.
fn notes_of(status: &Status, codes: &[String], texts: &[String]) -> Vec<Note> {
    let members = status.cluster.iter().flat_map(|cluster| &cluster.members).map(|it| &it.name);
    let names: Vec<_> = status.replicas.iter().map(|it| &it.name).chain(members).collect();
    let note = |(code, text): (&String, &String)| {
        let openings = ["the member ", "cannot send "];
        let rest = openings.iter().find_map(|opening| text.strip_prefix(opening)).unwrap_or(text);
        let first_word = rest.split(' ').next().unwrap_or_default().trim_end_matches(':');
        let about = names.iter().find(|&&name| name == first_word).map(ToString::to_string);
        Note { about, ..Note::new(code, text.clone()) }
    };
    codes.iter().zip(texts).map(note).collect()
}
