//! The rules of health. Each is a pure function of the evidence and a given time.

use std::time::Duration;

use kreplica_dump::Timestamp;

use super::facts::{Parting, ReplicaLink};
use super::finding::Age;
use super::{
    Certificate, DaemonState, Evidence, Facts, Feeding, Finding, Health, Lasting, LinkState, Now,
    Rebuild, Replica, ReplicaKind, Severity, Upstream, cluster,
};

/// How many problems a host reports upstream at most, and how many the upstream keeps.
pub(crate) const MAX_RELAYED: usize = 8;

/// How long proof on the native link lasts. That is six heartbeats.
const NATIVE_PROOF_LASTS: Duration = Duration::from_secs(30);
/// How old the oldest update that a native replica lacks may be.
const MAX_NATIVE_LAG: Duration = Duration::from_secs(60);
/// The least patience with a stock replica, whose settings its upstream does not know.
const MIN_STOCK_PATIENCE: Duration = Duration::from_secs(600);
/// What a poll may take, beyond the intervals between polls.
const POLL_MARGIN: Duration = Duration::from_secs(30);
/// How long a replica may take to replace one connection with the next.
const RECONNECT_MARGIN: Duration = Duration::from_secs(3);
/// How long a replica of a stock primary waits for a dump before status mentions that.
const RESYNC_UNREMARKED: Duration = Duration::from_secs(10);
/// How long a backup may go without proof that it holds every commit.
const BACKUP_PROOF_LASTS: Duration = Duration::from_secs(60);
/// How long a refused stranger stays among the warnings.
const STRANGER_SHOWN: Duration = Duration::from_secs(3600);
const CERTIFICATE_WARNING: Duration = Duration::from_secs(30 * 86_400);
const CERTIFICATE_PROBLEM: Duration = Duration::from_secs(7 * 86_400);

/// All the problems and warnings of a host.
pub(crate) fn judge(evidence: &Evidence, now: Now) -> Vec<Finding> {
    let facts = &evidence.facts;
    let mut found = Vec::new();
    let is_member = evidence.lasting.is_member;
    if evidence.daemon == DaemonState::Absent {
        found.push(if is_member { Finding::MemberDaemonDown } else { Finding::DaemonDown });
    }
    found.extend(evidence.cluster.iter().flat_map(cluster::judge));
    if evidence.is_demoted {
        found.push(Finding::Demoted);
    }
    let promoted =
        if is_member { Finding::PromotedBesideCluster } else { Finding::ReplicaPromoted };
    found.extend(evidence.promoted.clone().map(promoted));
    found.extend(facts.old_primary.clone().map(|name| Finding::OldPrimaryRunning { name }));
    // What keeps a member from writing says more than the state of its link does.
    let is_obstructed = evidence.cluster.as_ref().is_some_and(|cluster| !cluster.writable);
    if let Some(upstream) = evidence.upstream.as_ref().filter(|_| !is_obstructed) {
        found.extend(of_upstream(evidence, upstream, now));
    }
    if !evidence.has_data {
        found.push(Finding::NoData);
    }
    let missing = evidence.missing_principals.iter().cloned();
    found.extend(missing.map(|name| Finding::PrincipalMissing { name }));
    found.extend(of_lasting(&evidence.lasting, facts, now));
    found.extend(evidence.acl_faults.iter().cloned().map(|cause| Finding::AclUnusable { cause }));
    found.extend(of_setup(evidence));
    found.extend(of_backup(evidence, now));
    found.extend(facts.reload_failure.clone().map(|cause| Finding::ReloadFailed { cause }));
    for replica in &evidence.replicas {
        found.extend(reports_of(&replica.name, &replica.reports));
        found.extend(of_replica(evidence, replica, now));
        if evidence.lasting.shares_lockout && replica.kind == ReplicaKind::Stock {
            found.push(Finding::ReplicaCountsAlone { name: replica.name.clone() });
        }
    }
    let denied = evidence.denied_replicas.iter().cloned();
    found.extend(denied.map(|name| Finding::ReplicaDenied { name }));
    // Until the host has rejoined, the dump may be the only record of its changes.
    if !evidence.is_demoted {
        let paths = evidence.demoted_dumps.iter().cloned();
        found.extend(paths.map(|path| Finding::DemotedDumpKept { path }));
    }
    let paths = evidence.unconfirmed_dumps.iter().cloned();
    found.extend(paths.map(|path| Finding::UnconfirmedSaved { path }));
    if evidence.has_short_policies {
        found.push(Finding::ShortPolicies);
    }
    found.extend(facts.verify_failure.clone().map(|cause| Finding::VerificationFailed { cause }));
    for (&protocol, (time, cause)) in &facts.strangers {
        if now.since(*time) < STRANGER_SHOWN {
            found.push(Finding::PeerRefused { protocol, cause: cause.clone() });
        }
    }
    found
}

/// The problems that a replica reports upstream: its own lasting ones, and its replicas' reports.
pub(crate) fn relayed<'a>(
    lasting: &Lasting,
    facts: &Facts,
    replicas: impl Iterator<Item = (&'a str, &'a [String])>,
    now: Now,
) -> Vec<Finding> {
    let own = of_lasting(lasting, facts, now).into_iter();
    own.filter(|finding| finding.severity() == Severity::Problem)
        .chain(replicas.flat_map(|(name, reports)| reports_of(name, reports)))
        .take(MAX_RELAYED)
        .collect()
}

/// Why a relay's data may be stale: it has no way to a primary, or its last proof is too old. It
/// tells its replicas, because being in step with such a relay proves nothing.
pub(super) fn staleness(facts: &Facts, last_push: Option<Timestamp>, now: Now) -> Option<String> {
    if facts.awaits_upstream {
        return Some("it left a cluster or was demoted, and follows nobody yet".into());
    }
    if facts.link.lineage.is_circular {
        return Some("its upstreams form a circle with no primary in it".into());
    }
    let (upstream, feeding) = facts.upstream()?;
    let age = now.since(facts.link.in_step_at.or(facts.started)?);
    let (age, limit) = match feeding {
        Feeding::Pushes { max_age } => {
            (last_push.map_or(age, |time| now.since_wall(time)), max_age?)
        }
        feeding => (age, proof_lasts(feeding, facts)),
    };
    let own = || format!("nothing has shown it in step with {upstream} for {}", Age(age));
    (age > limit).then(own).or_else(|| facts.link.stale_relay.clone())
}

impl Health {
    /// Why this relay's data may be stale, for its replicas. `last_push` is the ledger's.
    pub fn staleness(&self, last_push: Option<u32>) -> Option<String> {
        self.with_facts(|facts| staleness(facts, last_push.map(Timestamp), Now::read()))
    }
}

pub(crate) fn certificate(certificate: &Certificate, now: Now) -> Option<Finding> {
    let left = Duration::from_secs(certificate.expires.0.saturating_sub(now.wall.0).into());
    if left < CERTIFICATE_PROBLEM {
        Some(Finding::CertificateExpires(certificate.clone()))
    } else if left < CERTIFICATE_WARNING {
        Some(Finding::CertificateExpiresSoon(certificate.clone()))
    } else {
        None
    }
}

/// Whether a replica has a connection, or is only between two.
pub(crate) fn is_connected(replica: &Replica, facts: &Facts, now: Now) -> bool {
    let Some(link) = facts.replicas.get(&replica.name) else { return false };
    // A native replica changes streams for a resync, and a stock one for a new ticket.
    let may_be_switching = replica.kind == ReplicaKind::Stock || link.resync_due.is_some();
    match link.left {
        _ if link.streams > 0 => true,
        Some((_, Parting::TicketEnded)) => {
            now.since_wall(replica.last_contact) <= stock_patience(replica)
        }
        Some((time, Parting::HungUp)) => may_be_switching && now.since(time) < RECONNECT_MARGIN,
        None => false,
    }
}

fn of_setup(evidence: &Evidence) -> Vec<Finding> {
    let setup = &evidence.setup;
    let mut found = Vec::new();
    found.extend(setup.other_database.clone().map(Finding::OtherDatabase));
    // Only a replica of a stock primary reads the switch, and it does so when it starts.
    let feeding = evidence.upstream.as_ref().and_then(|upstream| upstream.feeding);
    if matches!(feeding, Some(Feeding::Polling { .. } | Feeding::Pushes { .. })) {
        let cause = setup.ignored_switch.as_ref().or(evidence.facts.ignored_switch.as_ref());
        found.extend(cause.cloned().map(|cause| Finding::SettingIgnored { cause }));
    }
    let is_replica = evidence.lasting.is_replica || evidence.upstream.is_some();
    match setup.kadmind {
        Some(kadmind) if evidence.lasting.is_member && !kadmind.is_proponly => {
            found.push(Finding::KadmindServesMembersLog(kadmind));
        }
        Some(kadmind) if is_replica || evidence.lasting.is_member => {
            found.push(Finding::KadmindServesFrozenLog(kadmind))
        }
        // With another database, no change of kadmin's reaches the store, which has its own finding.
        Some(kadmind) if setup.other_database.is_none() => {
            found.push(Finding::KadmindServesPartialLog(kadmind));
        }
        _ => {}
    }
    found
}

fn of_backup(evidence: &Evidence, now: Now) -> Vec<Finding> {
    let Some(backup) = &evidence.backup else { return Vec::new() };
    let mut found = Vec::new();
    let age = backup.in_step_at.map(|moment| now.since(moment));
    if let Some(cause) = backup.failure().cloned() {
        found.push(Finding::BackupFailing { cause });
    } else if evidence.has_data && age.is_none_or(|age| age > BACKUP_PROOF_LASTS) {
        found.push(Finding::BackupBehind { age });
    }
    found.extend(backup.pruning_failure.clone().map(|cause| Finding::BackupNotPruned { cause }));
    if !backup.rivals.is_empty() {
        found.push(Finding::BackupCloned { folders: backup.rivals.join(" and ") });
    }
    found
}

fn of_lasting(lasting: &Lasting, facts: &Facts, now: Now) -> Vec<Finding> {
    let mut found = Vec::new();
    if let Some(cause) = facts.damage.clone() {
        let rebuild = match (lasting.is_member, lasting.is_replica) {
            (true, _) => Rebuild::FromMember,
            (false, true) => Rebuild::FromUpstream,
            (false, false) => Rebuild::ByHand,
        };
        found.push(Finding::StoreDamaged { cause, rebuild });
    }
    if let Some((count @ 1.., serial)) = lasting.verification {
        found.push(Finding::RecordsDiffer { count, serial });
    }
    found.extend(lasting.certificate.as_ref().and_then(|own| certificate(own, now)));
    if lasting.shares_lockout {
        found.extend(lockout_failure(facts, now).map(|cause| Finding::LockoutNotShared { cause }));
    }
    for path in lasting.saved_files.iter().cloned() {
        found.push(match path.extension() {
            Some(ending) if ending == "dump" => Finding::ChangesSaved { path },
            _ => Finding::DeletionsSaved { path },
        });
    }
    found
}

fn lockout_failure(facts: &Facts, now: Now) -> Option<String> {
    // A fault that breaks both connections to the upstream is reported only as a failure to follow.
    let is_link_up = !matches!(facts.link.state, LinkState::Failed(_));
    let mut failures = facts.lockout_failures.iter();
    let failure = failures.find(|(task, _)| is_link_up || !task.needs_upstream());
    let silence = facts.lockout_heard.map(|heard| now.since(heard));
    let silence = silence.filter(|&age| is_link_up && age > NATIVE_PROOF_LASTS);
    failure.map(|(_, cause)| cause.clone()).or_else(|| {
        silence.map(|age| format!("nothing has been taken from the upstream for {}", Age(age)))
    })
}

fn of_upstream(evidence: &Evidence, upstream: &Upstream, now: Now) -> Vec<Finding> {
    let link = &evidence.facts.link;
    let mut found = Vec::new();
    match upstream.feeding {
        Some(Feeding::Pushes { max_age }) => {
            let age = upstream.last_push.map(|time| now.since_wall(time));
            let is_overdue = age.is_none_or(|age| max_age.is_some_and(|limit| age > limit));
            if is_overdue && evidence.has_data {
                found.push(Finding::PushOverdue { age });
            }
        }
        Some(feeding) => found.extend(of_link(evidence, &upstream.name, feeding, now)),
        None => {}
    }
    if let Some(cause) = upstream.refused_push.clone() {
        found.push(Finding::PushRefused { cause });
    }
    if matches!(link.state, LinkState::Following(_)) {
        let upstream = upstream.name.clone();
        if link.lineage.is_circular {
            found.push(Finding::UpstreamCircle { upstream });
        } else if let Some(cause) = link.stale_relay.clone() {
            found.push(Finding::UpstreamStale { upstream, cause });
        }
    }
    found.extend(upstream.needs_fresh_dump.clone().map(|cause| Finding::NeedsFreshDump { cause }));
    found
}

fn of_link(evidence: &Evidence, upstream: &str, feeding: Feeding, now: Now) -> Option<Finding> {
    let link = &evidence.facts.link;
    let upstream = upstream.to_owned();
    if let LinkState::Failed(cause) = &link.state {
        return Some(Finding::CannotFollow { upstream, cause: cause.clone() });
    }
    if let (Feeding::Polling { resync_timeout, .. }, Some(due)) = (feeding, link.resync_due)
        && now.since(due) > resync_timeout
    {
        return Some(Finding::ResyncOverdue { upstream, waited: now.since(due) });
    }
    let age = link.in_step_at.map(|time| now.since(time));
    let is_proved =
        !link.has_failed && age.is_some_and(|age| age <= proof_lasts(feeding, &evidence.facts));
    if let Some(waited) = link.resync_due.map(|due| now.since(due))
        && is_proved
        && waited > RESYNC_UNREMARKED
    {
        return Some(Finding::ResyncAwaited { upstream, waited });
    }
    // A store with no data has a finding of its own.
    (!is_proved && evidence.has_data).then(|| Finding::NotInStep {
        upstream,
        state: link.state.clone(),
        age,
    })
}

/// A stock primary needs a full resync for every change of a policy, so proof outlasts one.
fn proof_lasts(feeding: Feeding, facts: &Facts) -> Duration {
    let Feeding::Polling { interval, resync_timeout } = feeding else { return NATIVE_PROOF_LASTS };
    let resync = facts.link.resync_due.map_or(Duration::ZERO, |_| resync_timeout);
    2 * interval + POLL_MARGIN + resync
}

fn of_replica(evidence: &Evidence, replica: &Replica, now: Now) -> Option<Finding> {
    let Replica { kind, lag, lag_updates, .. } = *replica;
    let name = replica.name.clone();
    let unseen = ReplicaLink::default();
    let link = evidence.facts.replicas.get(&name).unwrap_or(&unseen);
    let (max_lag, max_silence) = match kind {
        ReplicaKind::Native => (MAX_NATIVE_LAG, NATIVE_PROOF_LASTS),
        ReplicaKind::Stock => (stock_patience(replica), stock_patience(replica)),
    };
    let silence = now.since_wall(replica.last_contact);
    let resync_wait = link.resync_due.map(|due| now.since(due));
    // A stock replica finds a daemon that has restarted only at its next poll.
    let is_expected = kind == ReplicaKind::Stock && link.left.is_none() && silence <= max_silence;
    let is_running = evidence.daemon == DaemonState::Running;
    if let Some(cause) = link.resync_failure.clone() {
        Some(Finding::ReplicaResyncFailed { name, cause })
    } else if resync_wait.is_none() && lag > max_lag {
        Some(Finding::ReplicaBehind { name, updates: lag_updates, age: lag })
    } else if is_running && !is_expected && !is_connected(replica, &evidence.facts, now) {
        Some(Finding::ReplicaDisconnected { name, kind })
    } else if let Some(waited) = resync_wait {
        (waited > max_lag).then_some(Finding::ReplicaResyncOverdue { name, waited })
    } else if is_running && silence > max_silence {
        Some(Finding::ReplicaSilent { name, kind, age: silence })
    } else {
        None
    }
}

/// A stock replica confirms only with its next poll.
fn stock_patience(replica: &Replica) -> Duration {
    MIN_STOCK_PATIENCE.max(2 * replica.poll_interval + POLL_MARGIN)
}

fn reports_of<'a>(name: &'a str, reports: &'a [String]) -> impl Iterator<Item = Finding> + 'a {
    reports.iter().map(|it| Finding::ReplicaReports { name: name.into(), report: it.clone() })
}
