//! Debian's etcd, and the members of a cluster, on loopback.

use serde_json::Value;

use crate::{Host, Lab, Run, Service, free_port, wait_for};

pub const CLUSTER: &str = "test";

/// One node of etcd, with its data in the lab's folder.
pub struct Etcd {
    folder: std::path::PathBuf,
    pub port: u16,
    peer_port: u16,
    process: Option<Service>,
}

impl Etcd {
    /// An etcd that is not yet running.
    pub fn new(lab: &Lab) -> Self {
        Self { folder: lab.path("etcd"), port: free_port(), peer_port: free_port(), process: None }
    }

    pub fn started(lab: &Lab) -> Self {
        let mut etcd = Self::new(lab);
        etcd.start();
        etcd
    }

    pub fn url(&self) -> String {
        format!("http://127.0.0.1:{}", self.port)
    }

    pub fn start(&mut self) {
        self.start_with(&self.url(), "");
    }

    /// Starts it for clients at `url`. Its election timeout allows a lease of one second.
    pub fn start_with(&mut self, url: &str, options: &str) {
        let peer = format!("http://127.0.0.1:{}", self.peer_port);
        let etcd = Run::new("etcd").arg("--data-dir").arg(&self.folder).words(&format!(
            "--name one --listen-client-urls {url} --advertise-client-urls {url} --listen-peer-urls {peer} \
             --initial-advertise-peer-urls {peer} --initial-cluster one={peer} --heartbeat-interval 50 \
             --election-timeout 500 {options}"
        ));
        let etcd = etcd.start(&self.folder.with_extension("log"));
        self.process =
            Some(etcd.once(|etcd| etcd.log().contains("ready to serve client requests")));
    }

    pub fn kill(&mut self) {
        self.process = None;
    }

    /// Kills it, and starts it again with no data.
    pub fn erase(&mut self) {
        self.kill();
        std::fs::remove_dir_all(&self.folder).unwrap();
        self.start();
    }

    pub fn etcdctl(&self, words: &str) -> Run {
        Run::new("etcdctl").env("ETCDCTL_API", "3").arg("--endpoints").arg(self.url()).words(words)
    }
}

/// Hosts that are members of one cluster, and their daemons.
pub struct Cluster {
    pub hosts: Vec<Host>,
    /// `None` for a daemon that is not running. Dropping one kills it.
    pub daemons: Vec<Option<Service>>,
    pub etcd: Etcd,
    /// More options for each daemon.
    pub options: Vec<String>,
}

impl Cluster {
    /// Starts etcd, and no daemon.
    pub fn new(lab: &Lab, hosts: Vec<Host>, options: &str) -> Self {
        let daemons = hosts.iter().map(|_| None).collect();
        let options = vec![options.into(); hosts.len()];
        Self { hosts, daemons, etcd: Etcd::started(lab), options }
    }

    /// Starts every daemon, and the cluster at the first host, which has the realm.
    pub fn init(&mut self) {
        (0..self.hosts.len()).for_each(|index| self.start(index));
        self.hosts[0].kreplica("cluster init").ok();
        self.settle();
    }

    /// The options that make a host a member, but for those of etcd.
    pub fn member_options(&self, index: usize) -> String {
        let names: Vec<_> = self.hosts.iter().map(|host| host.name.as_str()).collect();
        let address = format!("127.0.0.1:{}", self.hosts[index].port);
        let more = &self.options[index];
        format!(
            " --cluster {CLUSTER} --advertise {address} --listen {address} --member {} {more} ",
            names.join(",")
        )
    }

    pub fn start(&mut self, index: usize) {
        self.daemons[index] = None;
        let options = format!("{} --etcd {}", self.member_options(index), self.etcd.url());
        self.daemons[index] = Some(self.hosts[index].serve(&options));
    }

    /// Ends a daemon with SIGKILL.
    pub fn kill(&mut self, index: usize) {
        self.daemons[index] = None;
    }

    pub fn signal(&self, index: usize, signal: &str) {
        self.daemons[index].as_ref().unwrap().signal(signal);
    }

    /// The `cluster` object of a member's status.
    pub fn status(&self, index: usize) -> Value {
        self.hosts[index].status()["cluster"].take()
    }

    /// Waits until the members whose daemons run are the in-sync set, and all take writes. It gives
    /// the primary.
    #[track_caller]
    pub fn settle(&self) -> usize {
        self.settle_among(
            &(0..self.hosts.len()).filter(|&it| self.daemons[it].is_some()).collect::<Vec<_>>(),
        )
    }

    #[track_caller]
    pub fn settle_among(&self, members: &[usize]) -> usize {
        let mut names: Vec<_> = members.iter().map(|&it| self.hosts[it].name.clone()).collect();
        names.sort();
        let mut primary = None;
        wait_for(&format!("{names:?} to be in sync"), || {
            let all: Vec<_> = members.iter().map(|&index| self.status(index)).collect();
            primary = members.iter().copied().find(|&it| all[0]["primary"] == self.hosts[it].name);
            let agrees = |status: &Value| {
                status["writable"] == true
                    && status["in_sync"] == Value::from(names.clone())
                    && status["epoch"] == all[0]["epoch"]
            };
            primary.is_some() && all.iter().all(agrees)
        });
        primary.unwrap()
    }
}
