use std::time::{Duration, Instant};

use kreplica_dump::{Serial, Timestamp};

use super::judge::staleness;
use super::*;

const SECOND: Duration = Duration::from_secs(1);
const START: u32 = 1_000_000_000;
const DAY: u32 = 86_400;
const HEALTHY: [&str; 0] = [];
const POLLING: Feeding = Feeding::Polling {
    interval: Duration::from_secs(120),
    resync_timeout: Duration::from_secs(300),
};

/// A daemon's reports, and the rest of its evidence.
struct Host {
    health: Health,
    evidence: Evidence,
}

impl Host {
    fn primary() -> Self {
        Self { health: Health::new(), evidence: Evidence { has_data: true, ..Evidence::default() } }
    }

    fn following(feeding: Feeding) -> Self {
        let mut host = Self::primary();
        host.health.begin_role(Some(("kdc1".into(), feeding)));
        host.evidence.lasting.is_replica = true;
        host.evidence.upstream = Some(Upstream {
            name: "kdc1".into(),
            feeding: Some(feeding),
            last_push: None,
            refused_push: None,
            needs_fresh_dump: None,
        });
        host
    }

    fn feeding(kind: ReplicaKind) -> Self {
        let mut host = Self::primary();
        host.evidence.replicas.push(Replica {
            name: "kdc2".into(),
            kind,
            last_contact: Timestamp(START),
            poll_interval: Duration::ZERO,
            lag_updates: 0,
            lag: Duration::ZERO,
            reports: Vec::new(),
        });
        host
    }

    fn upstream(&mut self) -> &mut Upstream {
        self.evidence.upstream.as_mut().unwrap()
    }

    fn codes_after(&self, seconds: u32) -> Vec<&'static str> {
        let evidence = Evidence { facts: self.health.facts(), ..self.evidence.clone() };
        judge(&evidence, after(seconds)).iter().map(Finding::code).collect()
    }
}

fn after(seconds: u32) -> Now {
    Now { wall: Timestamp(START + seconds), steady: Instant::now() + seconds * SECOND }
}

#[test]
fn a_replica_is_healthy_only_while_its_proof_is_recent() {
    for (feeding, lasts) in [(Feeding::Native, 30), (POLLING, 270)] {
        let host = Host::following(feeding);
        assert_eq!(host.codes_after(0), ["not-in-step"]);
        host.health.in_step_as_of(Instant::now());
        assert_eq!(host.codes_after(lasts - 10), HEALTHY);
        assert_eq!(host.codes_after(lasts + 1), ["not-in-step"]);
        host.health.upstream_busy();
        assert_eq!(host.codes_after(0), HEALTHY);
        assert_eq!(host.codes_after(lasts + 1), ["not-in-step"]);
    }
}

#[test]
fn a_failure_ends_the_proof_and_a_new_connection_does_not_restore_it() {
    let host = Host::following(Feeding::Native);
    host.health.upstream_announced(Serial(5), Serial(5), None);
    host.health.upstream_failed("kdc1", &anyhow::anyhow!("refused"), Duration::ZERO);
    assert_eq!(host.codes_after(0), ["cannot-follow"]);
    host.health.resync_started();
    assert_eq!(host.codes_after(0), ["not-in-step"]);
}

#[test]
fn under_steady_writes_reaching_an_announced_head_is_proof() {
    let host = Host::following(Feeding::Native);
    host.health.upstream_announced(Serial(10), Serial(5), None);
    host.health.upstream_announced(Serial(20), Serial(9), None);
    assert_eq!(host.codes_after(0), ["not-in-step"]);
    host.health.upstream_announced(Serial(30), Serial(12), None);
    assert_eq!(host.codes_after(0), HEALTHY);
}

#[test]
fn a_promised_dump_is_waited_for_only_until_its_timeout() {
    let host = Host::following(POLLING);
    host.health.in_step_as_of(Instant::now());
    host.health.resync_awaited();
    assert_eq!(host.codes_after(5), HEALTHY);
    assert_eq!(host.codes_after(290), ["resync-awaited"]);
    assert_eq!(host.codes_after(301), ["resync-overdue"]);
    host.health.in_step_as_of(Instant::now());
    assert_eq!(host.codes_after(0), HEALTHY);
}

#[test]
fn pushes_are_judged_by_the_age_of_the_last() {
    let mut host = Host::following(Feeding::Pushes { max_age: Some(100 * SECOND) });
    assert_eq!(host.codes_after(0), ["push-overdue"]);
    host.upstream().last_push = Some(Timestamp(START));
    assert_eq!(host.codes_after(100), HEALTHY);
    assert_eq!(host.codes_after(101), ["push-overdue"]);
    host.upstream().feeding = Some(Feeding::Pushes { max_age: None });
    assert_eq!(host.codes_after(999 * DAY), HEALTHY);
    host.upstream().refused_push = Some("cut".into());
    assert_eq!(host.codes_after(0), ["push-refused"]);
}

#[test]
fn a_stranger_causes_only_a_warning_and_only_for_an_hour() {
    let host = Host::primary();
    host.health.stranger_refused(Protocol::Kprop, "bad ticket".into());
    let evidence = Evidence { facts: host.health.facts(), ..host.evidence.clone() };
    let found = judge(&evidence, after(0));
    assert_eq!(found.iter().map(Finding::severity).collect::<Vec<_>>(), [Severity::Warning]);
    assert_eq!(host.codes_after(3600), HEALTHY);
}

#[test]
fn a_relay_without_proof_makes_the_hosts_below_it_unhealthy() {
    let relay = Host::following(Feeding::Native);
    relay.health.in_step_as_of(Instant::now());
    relay.health.upstream_failed("kdc1", &anyhow::anyhow!("refused"), Duration::ZERO);
    let facts = relay.health.facts();
    assert_eq!(staleness(&facts, None, after(20)), None);
    let reason = staleness(&facts, None, after(31));

    let leaf = Host::following(Feeding::Native);
    leaf.health.upstream_announced(Serial(5), Serial(5), reason.clone());
    assert_eq!(leaf.codes_after(0), ["upstream-stale"]);
    let facts = leaf.health.facts();
    assert_eq!(staleness(&facts, None, after(0)), reason);
    leaf.health.upstream_announced(Serial(5), Serial(5), None);
    assert_eq!(leaf.codes_after(0), HEALTHY);
}

#[test]
fn a_native_replica_must_be_connected_heard_and_close_behind() {
    let mut host = Host::feeding(ReplicaKind::Native);
    assert_eq!(host.codes_after(0), ["replica-disconnected"]);
    let presence = host.health.presence("kdc2");
    assert_eq!(host.codes_after(30), HEALTHY);
    assert_eq!(host.codes_after(31), ["replica-silent"]);
    drop(presence);
    assert_eq!(host.codes_after(0), ["replica-disconnected"]);
    host.evidence.replicas[0].lag = 61 * SECOND;
    assert_eq!(host.codes_after(0), ["replica-behind"]);
}

#[test]
fn a_stock_replica_may_be_away_after_a_restart_or_the_end_of_its_ticket() {
    let mut host = Host::feeding(ReplicaKind::Stock);
    assert_eq!(host.codes_after(600), HEALTHY);
    assert_eq!(host.codes_after(601), ["replica-disconnected"]);
    host.health.presence("kdc2").end_with_ticket();
    assert_eq!(host.codes_after(600), HEALTHY);
    assert_eq!(host.codes_after(601), ["replica-disconnected"]);
    drop(host.health.presence("kdc2"));
    assert_eq!(host.codes_after(4), ["replica-disconnected"]);

    let _presence = host.health.presence("kdc2");
    assert_eq!(host.codes_after(601), ["replica-silent"]);
    host.evidence.replicas[0].poll_interval = 900 * SECOND;
    assert_eq!(host.codes_after(1800), HEALTHY);
}

#[test]
fn a_replica_that_needs_a_resync_is_judged_by_that_wait_and_not_by_its_old_position() {
    let mut host = Host::feeding(ReplicaKind::Stock);
    let _presence = host.health.presence("kdc2");
    host.evidence.replicas[0].lag = DAY * SECOND;
    host.health.replica_needs_resync("kdc2");
    assert_eq!(host.codes_after(590), HEALTHY);
    assert_eq!(host.codes_after(601), ["replica-resync-overdue"]);
    host.health.replica_resync_ended("kdc2", Some("refused".into()));
    assert_eq!(host.codes_after(0), ["replica-resync-failed"]);
    host.evidence.replicas[0].lag = Duration::ZERO;
    host.health.replica_follows("kdc2");
    assert_eq!(host.codes_after(0), HEALTHY);
}

#[test]
fn lockout_matters_only_where_it_is_shared() {
    let mut host = Host::primary();
    host.health.lockout_failed(LockoutTask::ReadEvents, "cannot open".into());
    assert_eq!(host.codes_after(0), HEALTHY);
    host.evidence.lasting.shares_lockout = true;
    assert_eq!(host.codes_after(0), ["lockout-not-shared"]);
    host.health.lockout_works(LockoutTask::ReadEvents);
    assert_eq!(host.codes_after(DAY), HEALTHY);
    host.health.lockout_works(LockoutTask::ExchangeWithUpstream);
    assert_eq!(host.codes_after(31), ["lockout-not-shared"]);
}

#[test]
fn a_certificate_is_a_warning_and_then_a_problem() {
    let mut host = Host::primary();
    let expires = Timestamp(START + 31 * DAY);
    host.evidence.lasting.certificate = Some(Certificate { name: "kdc1".into(), expires });
    assert_eq!(host.codes_after(0), HEALTHY);
    assert_eq!(host.codes_after(2 * DAY), ["certificate-expires-soon"]);
    assert_eq!(host.codes_after(25 * DAY), ["certificate-expires"]);
    assert_eq!(host.codes_after(99 * DAY), ["certificate-expires"]);
}

#[test]
fn damage_stops_logins_and_is_relayed_with_the_host_to_act_on() {
    let mut host = Host::following(Feeding::Native);
    host.evidence.lasting.verification = Some((2, 7));
    host.evidence.lasting.saved_files = vec!["a.dump".into(), "a.dump.deleted".into()];
    host.evidence.lasting.certificate =
        Some(Certificate { name: "kdc2".into(), expires: Timestamp(START) });
    host.health.store_damaged("a checksum is wrong".into());
    let relay = || relayed(&host.evidence.lasting, &host.health.facts(), [].into_iter(), after(0));
    let found = relay();
    assert_eq!(found.len(), 5);
    assert!(found[0].stops_logins());
    for text in found.iter().map(|finding| finding.describe(Place::On("kdc2"))) {
        assert!(text.contains("on kdc2") && !text.contains("here"), "{text}");
    }
    host.health.store_sound();
    assert!(!relay().iter().any(Finding::stops_logins));
}

#[test]
fn a_backup_is_healthy_only_on_recent_proof() {
    let mut host = Host::primary();
    let mut backup = kreplica_backup::Progress::default();
    let mut codes_after = |backup: &kreplica_backup::Progress, seconds| {
        host.evidence.backup = Some(backup.clone());
        host.codes_after(seconds)
    };
    assert_eq!(codes_after(&backup, 0), ["backup-behind"]);
    backup.in_step_at = Some(Instant::now());
    assert_eq!(codes_after(&backup, 30), HEALTHY);
    assert_eq!(codes_after(&backup, 61), ["backup-behind"]);
    backup.upkeep_failure = Some("away".into());
    backup.pruning_failure = Some("denied".into());
    assert_eq!(codes_after(&backup, 0), ["backup-failing", "backup-not-pruned"]);
}
