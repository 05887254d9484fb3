//! The running cluster: how it starts, how each fault is done to it, and how the faults end.

use std::net::Ipv4Addr;

use kreplica_testbed::{Run, Service, wait_for};

use super::clients::USER;
use super::etcd::Etcd;
use super::fault::{Fault, Peers};
use super::kadmin::ADMIN;
use super::logs::Logs;
use super::member::{Member, NAMES, REALM_SETTINGS};
use super::process::{Blow, Process};

const NAME: &str = "test";

pub struct Cluster<'a> {
    pub members: &'a [Member; 3],
    etcd: &'a Etcd,
    logs: &'a Logs,
    daemons: [Process<'a>; 3],
    kadminds: [Process<'a>; 3],
    etcd_nodes: [Process<'a>; 3],
    /// The members that are cut off from anyone.
    partitioned: Vec<&'a Member>,
    switch: Option<Service>,
}

impl<'a> Cluster<'a> {
    /// Makes a realm on the first member, and a cluster of it and two members that have no store.
    pub fn start(members: &'a [Member; 3], etcd: &'a Etcd, logs: &'a Logs) -> Self {
        let daemons = members.each_ref().map(|member| {
            let log = logs.path(&format!("{}-daemon", member.name()));
            Process::new(log, || serve(member, etcd), |daemon| daemon.log().contains(" ready"))
        });
        let kadminds = members.each_ref().map(|member| {
            Process::new(
                logs.path(&format!("{}-kadmind", member.name())),
                || member.server(member.host.mit("kadmind -nofork")),
                |_| member.namespace.is_listening(member.host.kadmin_port),
            )
        });
        let mut etcd_nodes = etcd.processes(logs);
        etcd_nodes.iter_mut().for_each(Process::revive);
        create_realm(members, logs);
        wait_for("etcd", || etcd.is_serving());
        let partitioned = Vec::new();
        let mut cluster =
            Self { members, etcd, logs, daemons, kadminds, etcd_nodes, partitioned, switch: None };
        cluster.daemons.iter_mut().for_each(Process::revive);
        members[0].cluster_command("init").ok();
        cluster.heal();
        cluster
    }

    /// Gives whether the fault found anything to strike.
    pub fn strike(&mut self, fault: Fault) -> bool {
        match fault {
            Fault::Daemon(member, blow) => return self.daemons[member].strike(blow),
            Fault::Kadmind(member, blow) => return self.kadminds[member].strike(blow),
            Fault::KillEtcdNode(node) => return self.etcd_nodes[node].strike(Blow::Kill),
            Fault::RevokeLease => {
                return self.etcd.revoke_lease_of(&format!("/kreplica/{NAME}/primary"));
            }
            Fault::Crash(member) => self.crash(member),
            Fault::Partition(member, peers, direction) => {
                self.members[member].namespace.cut(&self.addresses(member, peers), direction);
                self.partitioned.push(&self.members[member]);
            }
            Fault::KillEtcd => {
                for node in &mut self.etcd_nodes {
                    node.strike(Blow::Kill);
                }
            }
            Fault::SwitchTo(member) => {
                let switch = self.members[member].cluster_command("switch").arg(NAMES[member]);
                self.switch = Some(switch.start(&self.logs.path("switch.log")));
            }
            Fault::SkewClock(member, seconds) => self.members[member].set_clock(seconds),
            Fault::Wipe(member) => {
                self.crash(member);
                self.members[member].wipe();
            }
        }
        true
    }

    /// Ends every fault but the skew of the clocks. It waits for the cluster only where a member
    /// has no data, without which its KDC and kadmind cannot start.
    pub fn heal(&mut self) {
        self.partitioned.drain(..).for_each(|member| member.namespace.reconnect());
        self.daemons.iter().chain(&self.kadminds).for_each(Process::thaw);
        self.etcd_nodes.iter_mut().chain(&mut self.daemons).for_each(Process::revive);
        for (member, kadmind) in self.members.iter().zip(&mut self.kadminds) {
            member.start_kdc();
            kadmind.revive();
        }
        if let Some(mut switch) = self.switch.take() {
            // Another fault may be a good reason to refuse a switch, but not to crash.
            let code = switch.wait().code();
            self.logs.note(format_args!("the switch exited with {code:?}"));
            assert!(matches!(code, Some(0..=2)), "{}", switch.log());
        }
    }

    /// Each epoch in which a daemon has logged that it took office, and that member's name.
    pub fn offices(&self) -> Vec<(u64, &'static str)> {
        let mut offices = Vec::new();
        for name in NAMES {
            let log = self.logs.text_of(&format!("{name}-daemon"));
            for rest in log.split("this member is the primary of epoch ").skip(1) {
                offices.push((rest.split_once(',').unwrap().0.parse().unwrap(), name));
            }
        }
        assert!(!offices.is_empty(), "the daemon's message has changed");
        offices
    }

    fn crash(&mut self, member: usize) {
        self.daemons[member].strike(Blow::Kill);
        self.kadminds[member].strike(Blow::Kill);
    }

    fn addresses(&self, member: usize, peers: Peers) -> Vec<Ipv4Addr> {
        let address = |index: usize| self.members[index % 3].namespace.address;
        let others = [address(member + 1), address(member + 2)];
        match peers {
            Peers::Member(other) => vec![address(other)],
            Peers::Members => others.into(),
            Peers::Etcd => self.etcd.addresses().into(),
            Peers::All => others.into_iter().chain(self.etcd.addresses()).collect(),
        }
    }
}

fn create_realm(members: &[Member; 3], logs: &Logs) {
    for Member { host, .. } in members {
        let log = logs.path(&format!("{}-krb5.log", host.name));
        std::os::unix::fs::symlink(log, host.path("krb5.log")).unwrap();
    }
    let [first, others @ ..] = members.each_ref().map(|member| &member.host);
    first.create_realm("kreplica", REALM_SETTINGS, "");
    first.kadmin(&format!("addprinc -pw {} +requires_preauth {}", USER.1, USER.0));
    first.kadmin(&format!("addprinc -randkey {ADMIN}"));
    first.kadmin(&format!("ktadd {ADMIN}"));
    for host in others {
        // It takes the first host's stash and keytab, and then has its clients ask its own servers.
        host.join(first, "kreplica", REALM_SETTINGS, "");
        host.configure(host, "kreplica", REALM_SETTINGS, "");
    }
}

fn serve(member: &Member, etcd: &Etcd) -> Run {
    let address = format!("{}:{}", member.namespace.address, member.host.port);
    let serve = member
        .host
        .kreplica(&format!("serve --cluster {NAME} --lease 1s --tls ../tls/{}", member.name()))
        .words(&format!("--listen {address} --advertise {address} --member"))
        .args(NAMES);
    member.server(etcd.add_options(serve))
}
