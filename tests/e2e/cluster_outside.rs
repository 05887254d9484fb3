//! What leaves a cluster: replicas of each kind, backups and shared lockout, across a failover.

use kreplica_testbed::Maker::Mit;
use kreplica_testbed::*;

use crate::backup::restored;
use crate::follow_list::wait_until_following;
use crate::follow_list::{assert_never_went_back, following_any, lists_replica};
use crate::*;

const OUT_OF_TOUCH: &str = "out of touch with its cluster";

/// Three members, of which the first is the primary. They feed replicas of both kinds. `vault` has
/// the place of a backup, and the index of the member that writes it.
fn cluster(lab: &Lab, vault: Option<(&Vault, usize)>) -> Cluster {
    let first = realm_on(lab, "a", "kreplica");
    first.add_service_keys();
    first.kreplica("lockout share locks").ok();
    let hosts = vec![first, lab.host("b"), lab.host("c")];
    for host in &hosts[1..] {
        host.join(&hosts[0], "kreplica", "", "");
        // Each member authenticates its dumps at its own KDC.
        host.configure(host, "kreplica", "", "");
    }
    let mut cluster = Cluster::new(lab, hosts, "--allow listed,released");
    for (options, host) in cluster.options.iter_mut().zip(&cluster.hosts) {
        *options += &host.feeding_iprop();
    }
    if let Some((vault, index)) = vault {
        cluster.options[index] += &vault.options();
    }
    cluster.init();
    cluster
}

/// One replica of each kind. The first follows the list of members, and the others one member.
struct Outsiders {
    daemons: [Service; 3],
    _kdc: Service,
    listed: Host,
    released: Host,
    stock: Host,
}

impl Outsiders {
    fn start(lab: &Lab, cluster: &Cluster, member: usize) -> Self {
        let member = &cluster.hosts[member];
        let listed = lab.host("listed");
        let mut released = lab.host("released");
        let stock = lab.host("stock");
        released.binary = upgrade::released("kreplica");
        listed.join(member, "kreplica", "", "");
        stock.join(member, "db2", IPROP, "");
        let _kdc = member.start_kdc("");
        let daemons = [
            listed.serve(&following_any(&cluster.hosts.iter().collect::<Vec<_>>())),
            released.serve(&member.upstream()),
            stock.start_kpropd(Mit, member, ""),
        ];
        let outsiders = Self { daemons, _kdc, listed, released, stock };
        outsiders.catch_up_with(member);
        outsiders
    }

    #[track_caller]
    fn catch_up_with(&self, member: &Host) {
        self.listed.catch_up_with(member);
        self.released.catch_up_with(member);
        let expected = shared_data(member);
        wait_for("the stock replica", || {
            // It doubles its wait after each failure, and the signal cuts that short.
            let log = self.daemons[2].log();
            let last = log.lines().last().unwrap_or_default();
            if last.starts_with("Sleeping") || last.contains("backoff for") {
                self.daemons[2].signal("USR1");
            }
            shared_data(&self.stock) == expected
        });
    }

    #[track_caller]
    fn assert_none_went_back(&self) {
        assert_never_went_back(&self.listed);
        assert_never_went_back(&self.released);
        assert_eq!(self.daemons[2].log().matches("Full resync needed").count(), 1);
    }
}

/// Freezes the other members, and has the primary commit a principal that they cannot confirm.
fn write_unconfirmed(cluster: &Cluster) -> Service {
    let primary = &cluster.hosts[0];
    cluster.signal(1, "STOP");
    cluster.signal(2, "STOP");
    let kadmin = primary.mit("kadmin.local addprinc -nokey unconfirmed");
    let kadmin = kadmin.start(&primary.path("kadmin.out"));
    wait_for("the commit", || primary.principal("unconfirmed").is_some());
    kadmin
}

/// Kills the frozen members, whose sockets hold the unconfirmed commit, and has them go on without
/// it and without the primary. A confirmed commit then takes its serial.
fn fail_over_without_it(cluster: &mut Cluster) {
    (0..3).for_each(|index| cluster.kill(index));
    cluster.start(1);
    cluster.start(2);
    cluster.settle();
    cluster.hosts[1].kadmin("addprinc -nokey after");
}

#[test]
fn replicas_a_backup_and_shared_lockout_carry_on_when_the_primary_is_killed() {
    isolated(|| {
        let lab = lab();
        let vault = Vault::new(&lab, "vault");
        let mut cluster = cluster(&lab, Some((&vault, 1)));
        let outsiders = Outsiders::start(&lab, &cluster, 1);
        let listed = &outsiders.listed;
        let _kdc = listed.start_kdc("");
        wait_for("the primary to list it", || lists_replica(&cluster.hosts[0], listed));

        cluster.hosts[0].kadmin("addprinc -nokey before");
        cluster.kill(0);
        cluster.settle();
        let member = &cluster.hosts[1];
        member.kadmin("addprinc -nokey after");
        outsiders.catch_up_with(member);
        listed.kreplica("verify").ok();
        outsiders.released.kreplica("verify").ok();
        lock_out(listed, "alice");
        wait_for("the lock", || member.kinit("alice", "pw") == Login::Locked);
        cluster.hosts[2].kadmin("modprinc -unlock alice");
        wait_for("the unlock", || listed.kinit("alice", "pw") == Login::Ok);

        outsiders.catch_up_with(member);
        outsiders.assert_none_went_back();
        member.wait_for_backup();
        assert_eq!(vault.objects("snapshot").len(), 1);
        assert!(restored(&vault, &lab.host("spare"), "") == member.replicated());

        cluster.start(0);
        cluster.settle();
        wait_for("every member to be healthy", || {
            cluster.hosts.iter().all(|member| member.status()["healthy"] == true)
        });
    });
}

#[test]
fn a_commit_that_is_undone_reaches_no_replica_and_no_backup() {
    isolated(|| {
        let lab = lab();
        let vault = Vault::new(&lab, "vault");
        let mut cluster = cluster(&lab, Some((&vault, 0)));
        let outsiders = Outsiders::start(&lab, &cluster, 0);
        let spare = lab.host("spare");
        cluster.hosts[0].wait_for_backup();
        let confirmed = cluster.hosts[0].replicated();
        let stock_data = shared_data(&outsiders.stock);

        let _kadmin = write_unconfirmed(&cluster);
        outsiders.daemons[1].wait_for_log(OUT_OF_TOUCH);
        cluster.daemons[0].as_ref().unwrap().wait_for_log("told kiprop/localhost");
        assert!(outsiders.listed.replicated() == confirmed);
        assert!(outsiders.released.replicated() == confirmed);
        assert!(shared_data(&outsiders.stock) == stock_data);
        assert!(restored(&vault, &spare, "") == confirmed);

        fail_over_without_it(&mut cluster);
        outsiders.listed.catch_up_with(&cluster.hosts[1]);
        cluster.start(0);
        cluster.settle();
        let deposed = &cluster.hosts[0];
        assert!(deposed.principal("unconfirmed").is_none());
        outsiders.catch_up_with(deposed);
        outsiders.assert_none_went_back();
        deposed.wait_for_backup();
        assert_eq!(vault.objects("snapshot").len(), 1);
        assert!(restored(&vault, &lab.host("other"), "") == cluster.hosts[1].replicated());
    });
}

#[test]
fn a_replica_gets_a_commit_only_once_the_thawed_members_have_decided_its_fate() {
    isolated(|| {
        let lab = lab();
        let mut cluster = cluster(&lab, None);
        let listed = lab.host("listed");
        let daemon = listed.serve(&following_any(&cluster.hosts.iter().collect::<Vec<_>>()));
        listed.catch_up_with(&cluster.hosts[0]);

        let _kadmin = write_unconfirmed(&cluster);
        daemon.wait_for_log(OUT_OF_TOUCH);
        assert!(listed.principal("unconfirmed").is_none());
        cluster.kill(0);
        cluster.signal(1, "CONT");
        cluster.signal(2, "CONT");
        cluster.settle();
        cluster.hosts[2].kadmin("addprinc -nokey after");
        listed.catch_up_with(&cluster.hosts[2]);
        assert_never_went_back(&listed);
    });
}

#[test]
fn a_first_snapshot_with_an_unconfirmed_commit_is_never_sent() {
    isolated(|| {
        let lab = lab();
        let vault = Vault::new(&lab, "vault");
        let mut cluster = cluster(&lab, None);
        let _kadmin = write_unconfirmed(&cluster);
        let listed = lab.host("listed");
        let daemon = listed.serve(&cluster.hosts[0].upstream());
        daemon.wait_for_log(OUT_OF_TOUCH);
        cluster.options[0] += &vault.options();
        cluster.start(0);
        cluster.daemons[0].as_ref().unwrap().wait_for_log("stopped feeding listed");
        assert_eq!(listed.status()["full_resyncs"], 0);
        assert_eq!(vault.objects("snapshot").len(), 0);

        for index in [1, 2] {
            cluster.kill(index);
        }
        // It stays frozen with the snapshot in hand, until the others have gone on without it.
        cluster.signal(0, "STOP");
        cluster.start(1);
        cluster.start(2);
        cluster.settle_among(&[1, 2]);
        cluster.hosts[1].kadmin("addprinc -nokey after");
        cluster.signal(0, "CONT");
        cluster.settle();
        listed.catch_up_with(&cluster.hosts[1]);
        cluster.hosts[0].wait_for_backup();
        assert!(listed.principal("unconfirmed").is_none());
        assert_eq!(vault.objects("snapshot").len(), 1);
        assert!(restored(&vault, &lab.host("spare"), "") == cluster.hosts[1].replicated());
        assert_never_went_back(&listed);
    });
}

#[test]
fn only_the_primary_calls_a_replica_with_another_history_to_a_resync() {
    isolated(|| {
        let lab = lab();
        let cluster = cluster(&lab, None);
        let [primary, member] = [&cluster.hosts[0], &cluster.hosts[1]];
        let refusal = "only the cluster's primary may call for a full resync";
        let listed = lab.host("listed");
        listed.create_realm("kreplica", "", "");
        let stock = lab.host("stock");
        stock.create_realm("db2", IPROP, "");
        // Their serials pass the cluster's.
        let changes: String = (0..30).map(|it| format!("addprinc -nokey own{it}\n")).collect();
        for host in [&listed, &stock] {
            host.mit("kadmin.local").input(&changes).ok();
        }
        stock.join(member, "db2", IPROP, "");
        let _kdc = member.start_kdc("");

        let kpropd = stock.start_kpropd(Mit, member, "");
        listed.serve(&member.upstream()).wait_for_log(refusal);
        cluster.daemons[1].as_ref().unwrap().wait_for_log("told kiprop/localhost");
        assert_eq!(listed.status()["full_resyncs"], 0);
        stock.kadmin("getprinc own0");
        drop(kpropd);

        let _daemon = listed.serve(&following_any(&[member, primary]));
        stock.tool(Mit, "kproplog").arg("-R").ok();
        let _kpropd = stock.start_kpropd(Mit, member, "");
        converge(member, &stock);
        listed.catch_up_with(primary);
        wait_until_following(&listed, primary);
    });
}
