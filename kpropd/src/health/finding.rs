//! Every problem and warning, with its code, its cause and its fix.

use std::fmt;
use std::path::PathBuf;
use std::time::Duration;

use super::{Certificate, Kadmind, LinkState, OtherDatabase, Promoted, Protocol, ReplicaKind};
use crate::cluster_status::Obstacle;

#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Finding {
    DaemonDown,
    ReloadFailed { cause: String },
    AclUnusable { cause: String },
    OtherDatabase(OtherDatabase),
    SettingIgnored { cause: String },
    CertificateExpires(Certificate),
    CertificateExpiresSoon(Certificate),

    NoData,
    StoreDamaged { cause: String, rebuild: Rebuild },
    PrincipalMissing { name: String },
    RecordsDiffer { count: u64, serial: u32 },
    VerificationFailed { cause: String },
    ShortPolicies,
    NeedsFreshDump { cause: String },
    LockoutNotShared { cause: String },

    BackupFailing { cause: String },
    BackupBehind { age: Option<Duration> },
    BackupNotPruned { cause: String },
    BackupCloned { folders: String },

    CannotFollow { upstream: String, cause: String },
    NotInStep { upstream: String, state: LinkState, age: Option<Duration> },
    UpstreamStale { upstream: String, cause: String },
    UpstreamCircle { upstream: String },
    ResyncAwaited { upstream: String, waited: Duration },
    ResyncOverdue { upstream: String, waited: Duration },
    PushOverdue { age: Option<Duration> },
    PushRefused { cause: String },
    PeerRefused { protocol: Protocol, cause: String },
    KadmindServesFrozenLog(Kadmind),
    KadmindServesPartialLog(Kadmind),

    ReplicaDisconnected { name: String, kind: ReplicaKind },
    ReplicaSilent { name: String, kind: ReplicaKind, age: Duration },
    ReplicaBehind { name: String, updates: u32, age: Duration },
    ReplicaResyncOverdue { name: String, waited: Duration },
    ReplicaResyncFailed { name: String, cause: String },
    ReplicaReports { name: String, report: String },
    ReplicaDenied { name: String },
    ReplicaCountsAlone { name: String },

    Demoted,
    ReplicaPromoted(Promoted),
    OldPrimaryRunning { name: String },
    ChangesSaved { path: PathBuf },
    DeletionsSaved { path: PathBuf },
    DemotedDumpKept { path: PathBuf },

    MemberDaemonDown,
    ClusterUninitialised,
    WritesFail(Obstacle),
    EtcdUnreachable { cause: String, has_primary: bool },
    EtcdOutdated { primary: Option<String> },
    MemberUnreachable { name: String, cause: String },
    MemberOutOfSync { name: String },
    TooFewCopies { copies: usize, wanted: usize },
    UnconfirmedSaved { path: PathBuf },
    KadmindServesMembersLog(Kadmind),
    PromotedBesideCluster(Promoted),
}

/// How a damaged store is made whole.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Rebuild {
    ByHand,
    FromUpstream,
    FromMember,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Severity {
    /// The host is unhealthy.
    Problem,
    Warning,
}

/// The host that a finding is about, as seen from the host that shows it.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Place<'a> {
    Here,
    On(&'a str),
}

impl Finding {
    /// Scripts rely on these, so a code is never changed or given another meaning.
    pub fn code(&self) -> &'static str {
        match self {
            Self::DaemonDown => "daemon-down",
            Self::ReloadFailed { .. } => "reload-failed",
            Self::AclUnusable { .. } => "acl-unusable",
            Self::OtherDatabase(_) => "other-database",
            Self::SettingIgnored { .. } => "setting-ignored",
            Self::CertificateExpires(_) => "certificate-expires",
            Self::CertificateExpiresSoon(_) => "certificate-expires-soon",
            Self::NoData => "no-data",
            Self::StoreDamaged { .. } => "store-damaged",
            Self::PrincipalMissing { .. } => "principal-missing",
            Self::RecordsDiffer { .. } => "records-differ",
            Self::VerificationFailed { .. } => "verification-failed",
            Self::ShortPolicies => "short-policies",
            Self::NeedsFreshDump { .. } => "needs-fresh-dump",
            Self::LockoutNotShared { .. } => "lockout-not-shared",
            Self::BackupFailing { .. } => "backup-failing",
            Self::BackupBehind { .. } => "backup-behind",
            Self::BackupNotPruned { .. } => "backup-not-pruned",
            Self::BackupCloned { .. } => "backup-cloned",
            Self::CannotFollow { .. } => "cannot-follow",
            Self::NotInStep { .. } => "not-in-step",
            Self::UpstreamStale { .. } => "upstream-stale",
            Self::UpstreamCircle { .. } => "upstream-circle",
            Self::ResyncAwaited { .. } => "resync-awaited",
            Self::ResyncOverdue { .. } => "resync-overdue",
            Self::PushOverdue { .. } => "push-overdue",
            Self::PushRefused { .. } => "push-refused",
            Self::PeerRefused { .. } => "peer-refused",
            Self::KadmindServesFrozenLog(_) => "proponly-kadmind",
            Self::KadmindServesPartialLog(_) => "kadmind-serves-iprop",
            Self::ReplicaDisconnected { .. } => "replica-disconnected",
            Self::ReplicaSilent { .. } => "replica-silent",
            Self::ReplicaBehind { .. } => "replica-behind",
            Self::ReplicaResyncOverdue { .. } => "replica-resync-overdue",
            Self::ReplicaResyncFailed { .. } => "replica-resync-failed",
            Self::ReplicaReports { .. } => "replica-reports",
            Self::ReplicaDenied { .. } => "replica-denied",
            Self::ReplicaCountsAlone { .. } => "replica-counts-alone",
            Self::Demoted => "demoted",
            Self::ReplicaPromoted(_) => "replica-promoted",
            Self::OldPrimaryRunning { .. } => "old-primary-running",
            Self::ChangesSaved { .. } => "changes-saved",
            Self::DeletionsSaved { .. } => "deletions-saved",
            Self::DemotedDumpKept { .. } => "demoted-dump-kept",
            Self::MemberDaemonDown => "daemon-down",
            Self::ClusterUninitialised => "cluster-uninitialised",
            Self::WritesFail(_) => "writes-fail",
            Self::EtcdUnreachable { .. } => "etcd-unreachable",
            Self::EtcdOutdated { .. } => "etcd-outdated",
            Self::MemberUnreachable { .. } => "member-unreachable",
            Self::MemberOutOfSync { .. } => "member-out-of-sync",
            Self::TooFewCopies { .. } => "too-few-copies",
            Self::UnconfirmedSaved { .. } => "unconfirmed-saved",
            Self::KadmindServesMembersLog(_) => "proponly-kadmind",
            Self::PromotedBesideCluster(_) => "replica-promoted",
        }
    }

    pub fn severity(&self) -> Severity {
        match self {
            Self::CertificateExpiresSoon(_)
            | Self::VerificationFailed { .. }
            | Self::ShortPolicies
            | Self::BackupNotPruned { .. }
            | Self::BackupCloned { .. }
            | Self::ResyncAwaited { .. }
            | Self::DemotedDumpKept { .. }
            | Self::KadmindServesPartialLog(_)
            | Self::ReplicaDenied { .. }
            | Self::ReplicaCountsAlone { .. }
            | Self::TooFewCopies { .. }
            | Self::UnconfirmedSaved { .. }
            | Self::PeerRefused { .. } => Severity::Warning,
            _ => Severity::Problem,
        }
    }

    /// Whether a KDC on this store cannot be relied on to answer.
    pub fn stops_logins(&self) -> bool {
        matches!(self, Self::NoData | Self::StoreDamaged { .. } | Self::PrincipalMissing { .. })
    }

    /// The cause and then the fix, for a reader to whom the host concerned is `place`.
    pub fn describe(&self, place: Place<'_>) -> String {
        match self.fix(place) {
            Some(fix) => format!("{}; {fix}", self.cause()),
            None => self.cause(),
        }
    }

    fn cause(&self) -> String {
        const UNDONE: &str =
            "that the upstream lacked, after a failover or its restore from a backup, are saved in";
        match self {
            Self::DaemonDown => "the daemon is not running, or does not answer".into(),
            Self::ReloadFailed { cause }
            | Self::NeedsFreshDump { cause }
            | Self::SettingIgnored { cause } => cause.clone(),
            Self::OtherDatabase(OtherDatabase { library }) => format!(
                "kdc.conf has the KDC and kadmin use a {library} database and not this store, so \
                 nothing that they read or write is replicated"
            ),
            Self::AclUnusable { cause } => format!("an ACL admits nobody: {cause}"),
            Self::CertificateExpires(certificate) | Self::CertificateExpiresSoon(certificate) => {
                format!("the TLS certificate is valid only until {}", certificate.expires)
            }
            Self::NoData => "the first full resync has not ended".into(),
            Self::StoreDamaged { cause, .. } => format!("the store is damaged: {cause}"),
            Self::PrincipalMissing { name } => {
                format!("the store has no {name} with a key, which every KDC needs")
            }
            Self::RecordsDiffer { count, serial } => {
                format!("{count} records differed from the upstream's at serial {serial}")
            }
            Self::VerificationFailed { cause } => {
                format!("the scheduled verification could not be done: {cause}")
            }
            Self::ShortPolicies => "the last full resync had no lockout policy fields".into(),
            Self::LockoutNotShared { cause } => format!("lockout is not being shared: {cause}"),
            Self::BackupFailing { cause } => format!("the backup is not being written: {cause}"),
            Self::BackupBehind { age: None } => "the backup is not yet in step".into(),
            Self::BackupBehind { age: Some(age) } => {
                format!("the backup was last in step {} ago", Age(*age))
            }
            Self::BackupCloned { folders } => {
                format!("a copy of this host has written {folders} beside this host's backup")
            }
            Self::BackupNotPruned { cause } => {
                format!("expired objects, with their old keys, stay in the backup: {cause}")
            }
            Self::CannotFollow { upstream, cause } => format!("cannot follow {upstream}: {cause}"),
            Self::NotInStep { upstream, state, age } => {
                let activity = match state {
                    LinkState::Connecting | LinkState::Failed(_) => "it is still connecting",
                    LinkState::Resyncing => "a full resync is under way",
                    LinkState::Busy => "the upstream answers only that it is busy",
                    LinkState::Following(_) => "it is catching up, or is stuck",
                };
                match age {
                    Some(age) => format!(
                        "this host was last in step with {upstream} {} ago: {activity}",
                        Age(*age)
                    ),
                    None => format!("this host is not yet in step with {upstream}: {activity}"),
                }
            }
            Self::UpstreamStale { upstream, cause } => {
                format!("the relay {upstream} may have stale data: {cause}")
            }
            Self::UpstreamCircle { upstream } => {
                format!("following {upstream} leads round in a circle, and to no primary")
            }
            Self::ResyncAwaited { upstream, waited } | Self::ResyncOverdue { upstream, waited } => {
                format!(
                    "a full resync was asked of {upstream} {} ago, and no usable dump has come",
                    Age(*waited)
                )
            }
            Self::PushOverdue { age: None } => "no push has been loaded yet".into(),
            Self::PushOverdue { age: Some(age) } => {
                format!("the last push was loaded {} ago", Age(*age))
            }
            Self::PushRefused { cause } => format!("the last push was refused: {cause}"),
            Self::PeerRefused { protocol: Protocol::Kprop, cause } => {
                format!("a push was refused: {cause}")
            }
            Self::PeerRefused { protocol: Protocol::Iprop, cause } => {
                format!("a poll was refused: {cause}")
            }
            Self::KadmindServesFrozenLog(kadmind) => format!(
                "{kadmind} serves an update log that kreplica does not write, so its replicas get \
                 no changes"
            ),
            Self::KadmindServesPartialLog(kadmind) => format!(
                "{kadmind} serves iprop from its own update log, so its replicas get kadmin's \
                 changes, but none made with `kreplica load`, `delete` or `policy`"
            ),
            Self::ReplicaDisconnected { name, .. } => format!("{name} is not connected"),
            Self::ReplicaSilent { name, age, .. } => {
                format!("{name} was last heard {} ago", Age(*age))
            }
            Self::ReplicaBehind { name, updates, age } => {
                format!("{name} is {updates} updates and {} s behind", age.as_secs())
            }
            Self::ReplicaResyncOverdue { name, waited } => {
                format!("{name} has needed a full resync for {}", Age(*waited))
            }
            Self::ReplicaResyncFailed { name, cause } => {
                format!("cannot send {name} the full resync that it asked for: {cause}")
            }
            Self::ReplicaReports { name, report } => format!("{name}: {report}"),
            Self::ReplicaDenied { name } => {
                format!("{name} gets no changes, because kadm5.acl denied its last poll")
            }
            Self::ReplicaCountsAlone { name } => format!(
                "{name} is fed over iprop, which shares no lockout, so it counts failures alone"
            ),
            Self::Demoted => {
                "this store left a cluster or was demoted, and follows nobody yet".into()
            }
            Self::ReplicaPromoted(Promoted { name, lacking })
            | Self::PromotedBesideCluster(Promoted { name, lacking }) => {
                let count = lacking.map_or("an unknown number of".into(), |it| it.to_string());
                format!("{name} was promoted, and this host has {count} changes that it lacks")
            }
            Self::OldPrimaryRunning { name } => format!("the old primary {name} is running"),
            Self::ChangesSaved { path } => format!("changes {UNDONE} {}", path.display()),
            Self::DeletionsSaved { path } => format!("deletions {UNDONE} {}", path.display()),
            Self::DemotedDumpKept { path } => {
                format!(
                    "{} has all the keys that this host had when it was demoted",
                    path.display()
                )
            }
            Self::MemberDaemonDown => "the daemon is not running, or does not answer, so writes \
                 are refused at this member, though logins go on"
                .into(),
            Self::ClusterUninitialised => "the cluster has not been started, so writes fail".into(),
            Self::WritesFail(obstacle) => format!("writes fail at this member: {obstacle}"),
            Self::EtcdUnreachable { cause, has_primary: true } => format!(
                "etcd cannot be reached, so the primary stays in office, but no failover can \
                 happen: {cause}"
            ),
            Self::EtcdUnreachable { cause, has_primary: false } => {
                format!("writes fail, because {}: {cause}", Obstacle::EtcdUnreachable)
            }
            Self::EtcdOutdated { primary: Some(_) } => "etcd has lost its record of the cluster, \
                 or has an old one, so the primary stays in office, but no failover can happen"
                .into(),
            Self::EtcdOutdated { primary: None } => {
                format!("writes fail, because {}", Obstacle::EtcdOutdated)
            }
            Self::MemberUnreachable { name, cause } => {
                format!("the member {name} does not answer: {cause}")
            }
            Self::MemberOutOfSync { name } => {
                format!("the member {name} is not in sync, so it cannot take over")
            }
            Self::TooFewCopies { copies, wanted } => format!(
                "writes are confirmed by only {copies} of the {wanted} members that --min-copies \
                 asks for"
            ),
            Self::UnconfirmedSaved { path } => format!(
                "a failover undid changes that were never confirmed, and they are saved in {}",
                path.display()
            ),
            Self::KadmindServesMembersLog(kadmind) => format!(
                "{kadmind} serves iprop from its own update log, so its replicas get none of the \
                 changes that are made at other members"
            ),
        }
    }

    /// Each command comes with the host to run it on, because a finding may be shown upstream.
    fn fix(&self, place: Place<'_>) -> Option<String> {
        Some(match self {
            Self::DaemonDown | Self::MemberDaemonDown => format!("start or restart it {place}"),
            Self::ReloadFailed { .. } => format!("correct that {place}, and send SIGHUP again"),
            Self::AclUnusable { .. } => format!("correct the file {place}, which needs no restart"),
            Self::OtherDatabase(_) => format!(
                "set `db_library = kreplica` in the realm's section of [dbmodules] {place}, and \
                 restart krb5kdc and kadmind; on a primary, first load a fresh dump of that database"
            ),
            Self::SettingIgnored { .. } => format!("then restart kpropd {place}"),
            Self::CertificateExpires(Certificate { name, .. })
            | Self::CertificateExpiresSoon(Certificate { name, .. }) => format!(
                "on the host that has the CA (DIR/ca.key), run `kreplica certs --renew DIR {name}`, \
                 then copy DIR/{name} over the --tls folder {place} and send that daemon SIGHUP. \
                 A host that was invited can instead be invited again"
            ),
            Self::NoData | Self::CannotFollow { .. } | Self::NotInStep { .. } => {
                "if this lasts, see the log at both ends".into()
            }
            Self::StoreDamaged { rebuild: Rebuild::FromUpstream, .. } => format!(
                "the daemon {place} replaces it with the next full resync or push, which it asks for"
            ),
            Self::StoreDamaged { rebuild: Rebuild::FromMember, .. } => format!(
                "the daemon {place} replaces it from another member, to which it first hands over \
                 if it is the primary; check with `kreplica cluster status` that one is in sync"
            ),
            Self::StoreDamaged { rebuild: Rebuild::ByHand, .. } => format!(
                "run `kreplica load --force --keep-local FILE` {place}, with a replica's dump, a backup, or what \
                 `kreplica dump --salvage FILE` saves"
            ),
            Self::PrincipalMissing { name } => format!(
                "if it was deleted, run `kreplica undelete {name}` on the primary; if it was \
                 changed, or lost in a load, find the change with `kreplica history {name}` and \
                 undo it with `kreplica revert`; if the master key has another name, set \
                 master_key_name in this host's kdc.conf"
            ),
            Self::RecordsDiffer { .. } => format!("run `kreplica verify --repair` {place}"),
            Self::VerificationFailed { .. } => "it is tried again within ten minutes".into(),
            Self::ShortPolicies => {
                "those fields stay as they were here until the upstream sends a newer format".into()
            }
            Self::NeedsFreshDump { .. } => format!(
                "delete kadmind's dump file on the primary, then run `kreplica kproplog -R` {place}"
            ),
            Self::LockoutNotShared { .. } => format!("see the daemon's log {place}"),
            Self::BackupFailing { .. } => {
                format!("correct that, and the daemon {place} catches up by itself")
            }
            Self::BackupBehind { .. } => {
                format!("if this lasts, check the way to the backup, and the daemon's log {place}")
            }
            Self::BackupCloned { .. } => {
                "stop the copy and remove what it wrote; until then, a restore needs the URL of \
                 one history"
                    .into()
            }
            Self::BackupNotPruned { .. } => {
                format!("let the daemon {place} delete there; it tries again within an hour")
            }
            Self::UpstreamStale { .. } => "run `kreplica status` on that relay".into(),
            Self::UpstreamCircle { .. } => {
                "make one host of the circle follow the primary, or promote one".into()
            }
            Self::ResyncAwaited { .. } => "this host gets no changes until one does".into(),
            Self::ResyncOverdue { .. } => "check that the primary can reach this host's kprop \
                 port and is in its kpropd.acl, and see the log at both ends"
                .into(),
            Self::PushOverdue { .. } => "check the job that runs kprop on the primary, or raise \
                 kpropd's --max-push-age"
                .into(),
            Self::PushRefused { .. } => "correct that, and push again".into(),
            Self::PeerRefused { .. } => {
                format!("if that was one of the realm's KDCs, check the keytab and the ACL {place}")
            }
            Self::KadmindServesFrozenLog(_) => format!(
                "stop it, and feed them by giving the daemon {place} --iprop-listen, --keytab and \
                 --kadm5-acl"
            ),
            Self::KadmindServesPartialLog(_) | Self::KadmindServesMembersLog(_) => format!(
                "remove iprop_enable from kdc.conf {place}, restart kadmind, and feed them by \
                 giving the daemon --iprop-listen, --keytab and --kadm5-acl"
            ),
            Self::ReplicaDenied { .. } => format!(
                "give it `p` in kadm5.acl {place} and start its kpropd again, or if it is retired, \
                 delete that principal on the primary"
            ),
            Self::ReplicaCountsAlone { .. } => {
                "to include it, run `kreplica serve --follow` there in place of kpropd".into()
            }
            Self::ReplicaDisconnected { kind, .. } | Self::ReplicaSilent { kind, .. } => {
                let retire = match kind {
                    ReplicaKind::Native => "take it off this host's allow list and send SIGHUP",
                    ReplicaKind::Stock => "take `p` from it in this host's kadm5.acl",
                };
                format!("check its daemon, or if it is retired, {retire}")
            }
            Self::ReplicaBehind { .. } | Self::ReplicaResyncOverdue { .. } => {
                "see that replica's log".into()
            }
            Self::ReplicaResyncFailed { .. } => {
                "check that replica's kprop port, keytab and kpropd.acl".into()
            }
            // The report has the replica's own fix in it.
            Self::ReplicaReports { .. } => return None,
            Self::Demoted => format!(
                "set `follow` to the new primary in the daemon's settings {place}, and send it \
                 SIGHUP or start it"
            ),
            Self::ReplicaPromoted(_) => format!("run `kreplica demote` {place}"),
            Self::OldPrimaryRunning { .. } => "run `kreplica demote` there".into(),
            Self::ChangesSaved { .. } => format!(
                "apply those that are wanted on the primary with `kreplica load --update \
                 --keep-local`, then remove the file {place}"
            ),
            Self::DeletionsSaved { .. } => {
                format!("repeat them on the primary, then remove the file {place}")
            }
            Self::DemotedDumpKept { .. } => {
                format!("once status shows no problem {place}, remove the file")
            }
            Self::ClusterUninitialised => {
                "run `kreplica cluster init` on the member that has the realm".into()
            }
            Self::WritesFail(obstacle) => way_past(obstacle, place),
            Self::EtcdUnreachable { .. } => {
                format!("start etcd, or correct the daemon's etcd settings {place}")
            }
            Self::EtcdOutdated { primary: Some(primary) } => format!(
                "erase any old record from etcd, and run `kreplica cluster init` on {primary}"
            ),
            Self::EtcdOutdated { primary: None } => "run `kreplica cluster force-primary` on the \
                 member that `kreplica cluster status` shows with the highest epoch and serial"
                .into(),
            Self::MemberUnreachable { .. } => "check its daemon, the way to it, and that its \
                 --member list has this host, or if it is retired, take it out of each daemon's --member list"
                .into(),
            Self::MemberOutOfSync { name } => format!(
                "it enters the set once it has caught up; if this lasts, see the log on {name}"
            ),
            Self::TooFewCopies { .. } => {
                "bring another member back, and it enters the set by itself".into()
            }
            Self::UnconfirmedSaved { .. } => format!(
                "no caller was told that they were made, and such files can hold keys, so remove \
                 the file {place}"
            ),
            Self::PromotedBesideCluster(Promoted { name, .. }) => format!(
                "the cluster chooses its own primary, so set `follow` to the members on {name}, \
                 and run `kreplica demote` there"
            ),
        })
    }
}

/// What to do about an obstacle to writes.
fn way_past(obstacle: &Obstacle, place: Place<'_>) -> String {
    match obstacle {
        Obstacle::NoPrimary { .. } => "start the daemon there, or if all of those are lost for \
             good, run `kreplica cluster force-primary` on another member"
            .into(),
        Obstacle::HeldUp { .. } | Obstacle::PrimaryHeldUp { .. } => "start that member's daemon, \
             or if it is lost for good, run `kreplica cluster force-primary` on the primary"
            .into(),
        Obstacle::TakingOffice => {
            format!("if this lasts, end the program {place} that is writing to the store")
        }
        Obstacle::Stopping | Obstacle::DaemonDown => "make changes at another member".into(),
        Obstacle::PrimaryUnreachable { .. }
        | Obstacle::CatchingUp { .. }
        | Obstacle::Uninitialised
        | Obstacle::EtcdUnreachable
        | Obstacle::EtcdOutdated => {
            "if this lasts, see `kreplica cluster status` and the log at both ends".into()
        }
    }
}

impl fmt::Display for Finding {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.describe(Place::Here))
    }
}

impl fmt::Display for Kadmind {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let option = if self.is_proponly { " -proponly" } else { "" };
        write!(f, "`kadmind{option}` (process {})", self.process)
    }
}

impl fmt::Display for Place<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Here => f.write_str("here"),
            Self::On(host) => write!(f, "on {host}"),
        }
    }
}

/// A time in the largest unit that leaves at least two of it.
pub(crate) struct Age(pub Duration);

impl fmt::Display for Age {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.0.as_secs() {
            seconds @ ..120 => write!(f, "{seconds} s"),
            seconds @ 120..7200 => write!(f, "{} minutes", seconds / 60),
            seconds @ 7200..172_800 => write!(f, "{} hours", seconds / 3600),
            seconds => write!(f, "{} days", seconds / 86_400),
        }
    }
}
