//! Joins this host and its neighbours' reports into one tree. It reads no clock and no socket.

use std::collections::BTreeSet;
use std::time::Duration;

use kreplica_dump::Escaped;
use serde::{Deserialize, Serialize};

use super::host::{Host, Link, Note, State};
use crate::health::Age;

/// How often a host reports.
pub(super) const REPORT_EVERY: Duration = Duration::from_secs(2);
/// How long a neighbour's report is proof. Each further link that it crosses adds one interval.
const REPORT_LASTS: Duration = Duration::from_secs(30);

/// A host, the other members of its cluster, and all the hosts below them.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Overview {
    /// Whether every host is healthy or following.
    pub healthy: bool,
    /// The host that was asked comes first, and each host is followed by those below it.
    pub hosts: Vec<Host>,
}

/// A replica of this host, or another member of its cluster.
pub(crate) struct Neighbour {
    /// What this host knows of it. Its state is `Silent` or `Following`, as its link shows.
    pub host: Host,
    pub account: Account,
}

/// What a neighbour has said of itself.
#[derive(Clone, Debug)]
pub(crate) enum Account {
    /// Nothing yet, since this daemon started.
    Awaited,
    /// It is MIT's kpropd, or a daemon from before reports.
    Unable,
    /// A tree that `wire` has checked, with the neighbour first.
    Given { hosts: Vec<Host>, age: Duration },
}

impl Overview {
    pub(crate) fn join(own: Host, neighbours: Vec<Neighbour>) -> Self {
        let mut hosts = vec![own];
        hosts.extend(neighbours.into_iter().flat_map(branch));
        cut_circles(&mut hosts);
        spread_silence(&mut hosts);
        drop_the_moved(&mut hosts);
        move_notes(&mut hosts);
        for (index, parent) in parents(&hosts).into_iter().enumerate() {
            hosts[index].parent = parent.map(|parent| hosts[parent].name.clone());
            conclude(&mut hosts[index]);
        }
        Self { healthy: hosts.iter().all(|host| host.state.is_good()), hosts }
    }

    /// The role of the host at `index`, with its place in the tree.
    pub fn role_in_words(&self, index: usize) -> &str {
        let host = &self.hosts[index];
        let below = below(&self.hosts, index);
        let has_members = below.iter().any(|other| other.link == Some(Link::Cluster));
        match host.role.as_str() {
            "replica" if has_members || host.link == Some(Link::Cluster) => "member",
            "replica" if !below.is_empty() => "relay",
            role => role,
        }
    }

    /// For drawing the tree. Each host gets a flag for each of its ancestors but the first host, and
    /// then one for itself: whether another host with the same parent comes later.
    pub fn branches(&self) -> Vec<Vec<bool>> {
        let mut is_open = Vec::new();
        let mut all = Vec::new();
        for host in self.hosts.iter().rev() {
            is_open.resize(host.depth, false);
            all.push(is_open.clone());
            if let Some(own) = is_open.last_mut() {
                *own = true;
            }
        }
        all.reverse();
        all
    }

    /// How many hosts there are, and how many need attention.
    pub fn summary(&self) -> String {
        let count = |state| self.hosts.iter().filter(|host| host.state == state).count();
        let states = [State::Unhealthy, State::Silent, State::Healthy, State::Following];
        let states = states.into_iter().filter(|&state| count(state) > 0);
        let counts: Vec<_> = states.map(|it| format!("{} {}", count(it), it.name())).collect();
        let noun = if self.hosts.len() == 1 { "host" } else { "hosts" };
        format!("{} {noun}: {}", self.hosts.len(), counts.join(", "))
    }
}

/// A neighbour and the hosts below it. Its name, role and lag are this host's word, not its own.
fn branch(Neighbour { mut host, account }: Neighbour) -> Vec<Host> {
    host.depth = 1;
    let is_linked = host.state != State::Silent;
    let (mut hosts, age) = match account {
        Account::Unable => return vec![host],
        Account::Awaited => {
            if is_linked {
                host.problems.push(overdue(&host.name, "has sent no report yet"));
            }
            return vec![Host { state: State::Silent, ..host }];
        }
        Account::Given { hosts, age } => (hosts, age),
    };
    let held = u32::try_from(age.as_secs()).unwrap_or(u32::MAX);
    for (index, reported) in hosts.iter_mut().enumerate() {
        let own_age = if index == 0 { Some(0) } else { reported.age_seconds };
        reported.age_seconds = own_age.map(|seconds| seconds.saturating_add(held));
        if reported.version.is_some() && is_too_old(reported) {
            reported.state = State::Silent;
        }
        reported.depth += 1;
    }
    let Some(first) = hosts.first_mut() else { return vec![host] };
    if is_linked && age >= REPORT_LASTS {
        first.problems.push(overdue(&host.name, &format!("last reported {} ago", Age(age))));
    }
    *first = Host {
        state: if is_linked { first.state } else { State::Silent },
        version: first.version.take(),
        age_seconds: first.age_seconds,
        last_verification: first.last_verification,
        problems: std::mem::take(&mut first.problems),
        warnings: std::mem::take(&mut first.warnings),
        ..host
    };
    hosts
}

/// `host` has its depth within the neighbour's report.
fn is_too_old(host: &Host) -> bool {
    let limit = REPORT_LASTS.as_secs() + REPORT_EVERY.as_secs() * host.depth as u64;
    host.age_seconds.is_none_or(|age| u64::from(age) >= limit)
}

fn overdue(name: &str, cause: &str) -> Note {
    let text = format!("{name} is connected, but {cause}; if this lasts, see the log on {name}");
    Note::new("report-overdue", text)
}

pub(super) fn omitted(cause: &str) -> Note {
    let text = format!("hosts below this one are not shown, because {cause}");
    Note::new("hosts-omitted", text)
}

/// Where upstreams form a circle, this host comes back in its replicas' reports, and the tree would
/// grow with each round. It is shown that second time, and nothing below it is.
fn cut_circles(hosts: &mut Vec<Host>) {
    let mut index = 1;
    while index < hosts.len() {
        let count = below(hosts, index).len();
        if count > 0 && hosts[index].name == hosts[0].name {
            hosts.drain(index + 1..=index + count);
            let cause = "it is above them too; make one host of the circle follow the primary";
            hosts[index].problems.push(omitted(cause));
        }
        index += 1;
    }
}

/// All that is known of the hosts below a silent one came through it, and is as old.
fn spread_silence(hosts: &mut [Host]) {
    for (index, parent) in parents(hosts).into_iter().enumerate() {
        if parent.is_some_and(|parent| hosts[parent].state == State::Silent) {
            let host = &mut hosts[index];
            host.state = State::Silent;
            host.lag_updates = None;
            host.lag_seconds = None;
        }
    }
}

/// A replica that has left a silent upstream for another is still in the silent one's last report.
fn drop_the_moved(hosts: &mut Vec<Host>) {
    let heard = hosts.iter().filter(|host| host.state != State::Silent);
    let heard: BTreeSet<_> = heard.map(|host| host.name.clone()).collect();
    let mut is_dropped = Vec::new();
    for (host, parent) in hosts.iter().zip(parents(hosts)) {
        let has_moved = |parent: usize| {
            is_dropped[parent]
                || (hosts[parent].state == State::Silent && heard.contains(&host.name))
        };
        is_dropped.push(parent.is_some_and(has_moved));
    }
    let mut is_dropped = is_dropped.into_iter();
    hosts.retain(|_| is_dropped.next() == Some(false));
}

/// Shows what this host says of a neighbour, and what one member says of another, at the host
/// that it is about.
fn move_notes(hosts: &mut [Host]) {
    let is_member = |host: &Host| host.link == Some(Link::Cluster);
    let near: Vec<_> = (0..hosts.len()).filter(|&index| hosts[index].depth <= 1).collect();
    for &from in &near {
        if from > 0 && (!is_member(&hosts[from]) || hosts[from].state == State::Silent) {
            continue;
        }
        let lists: [fn(&mut Host) -> &mut Vec<Note>; 2] =
            [|host| &mut host.problems, |host| &mut host.warnings];
        for list in lists {
            for mut note in std::mem::take(list(&mut hosts[from])) {
                let is_subject = |&to: &usize| {
                    to != from
                        && note.about.as_ref() == Some(&hosts[to].name)
                        && (from == 0 || to == 0 || is_member(&hosts[to]))
                };
                let Some(to) = near.iter().copied().find(is_subject) else {
                    list(&mut hosts[from]).push(note);
                    continue;
                };
                if !is_repetition(&note, hosts, to) {
                    note.text = format!("{} says: {}", hosts[from].name, note.text);
                    note.about = None;
                    list(&mut hosts[to]).push(note);
                }
            }
        }
    }
}

/// A replica that reports has shown the problems that it also passes up for plain `status`.
fn is_repetition(note: &Note, hosts: &[Host], index: usize) -> bool {
    let mut branch = std::iter::once(&hosts[index]).chain(below(hosts, index));
    note.code == "replica-reports"
        && hosts[index].version.is_some()
        && branch.any(|host| !host.problems.is_empty())
}

/// Gives the host its final state, and makes its words safe for a terminal.
fn conclude(host: &mut Host) {
    if host.state.is_good() && !host.problems.is_empty() {
        host.state = State::Unhealthy;
    }
    let notes = host.problems.iter_mut().chain(&mut host.warnings);
    for words in notes.map(|note| &mut note.text).chain([&mut host.name]) {
        *words = Escaped(words.as_bytes()).to_string();
    }
}

/// The index of each host's parent.
fn parents(hosts: &[Host]) -> Vec<Option<usize>> {
    let mut ancestors = Vec::new();
    let mut parents = Vec::new();
    for (index, host) in hosts.iter().enumerate() {
        ancestors.truncate(host.depth);
        parents.push(ancestors.last().copied());
        ancestors.push(index);
    }
    parents
}

/// All the hosts below the one at `index`.
fn below(hosts: &[Host], index: usize) -> &[Host] {
    let rest = &hosts[index + 1..];
    &rest[..rest.iter().take_while(|host| host.depth > hosts[index].depth).count()]
}
