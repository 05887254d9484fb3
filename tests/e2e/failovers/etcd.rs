//! Three real etcd nodes, each on its own machine, which take only clients with a certificate.

use std::net::Ipv4Addr;
use std::path::PathBuf;

use kreplica_testbed::{Lab, Namespace, Network, Run};
use serde_json::Value;

use super::logs::Logs;
use super::process::Process;

const CLIENT_PORT: u16 = 2379;
const PEER_PORT: u16 = 2380;
/// The name in the certificate that etcd's clients share.
const CLIENT: &str = "etcd-client";

pub struct Etcd {
    nodes: [Namespace; 3],
    folder: PathBuf,
}

impl Etcd {
    pub fn new(lab: &Lab, network: &mut Network) -> Self {
        // Inside a namespace, a missing program would not say what to install.
        Run::new("etcd").arg("--version").ok();
        let nodes = [(); 3].map(|()| network.add_machine());
        let folder = lab.path("etcd");
        // etcd has a CA of its own, as it would at a site.
        let addresses = nodes.iter().map(|node| node.address.to_string());
        lab.kreplica("certs").arg(&folder).arg(CLIENT).args(addresses).ok();
        Self { nodes, folder }
    }

    pub fn addresses(&self) -> [Ipv4Addr; 3] {
        self.nodes.each_ref().map(|node| node.address)
    }

    pub fn processes(&self, logs: &Logs) -> [Process<'_>; 3] {
        [0, 1, 2].map(|index| {
            let node = &self.nodes[index];
            let log = logs.path(&format!("etcd{index}"));
            Process::new(log, || self.command(node), |_| node.is_listening(CLIENT_PORT))
        })
    }

    /// Adds the options with which a member's daemon reaches etcd.
    pub fn add_options(&self, serve: Run) -> Run {
        let serve = serve.arg("--etcd").args(self.addresses().map(client_url));
        self.with_certificate(serve, CLIENT, ["--etcd-ca", "--etcd-cert", "--etcd-key"])
    }

    pub fn is_serving(&self) -> bool {
        self.etcdctl("get any").run().code == Some(0)
    }

    /// Ends the lease of a key. It gives false if the key has none, or if etcd does not answer.
    pub fn revoke_lease_of(&self, key: &str) -> bool {
        let found = self.etcdctl("get --write-out json").arg(key).run().out;
        let found: Value = serde_json::from_str(&found).unwrap_or_default();
        found["kvs"][0]["lease"].as_i64().is_some_and(|lease| {
            self.etcdctl(&format!("lease revoke {lease:x}")).run().code == Some(0)
        })
    }

    fn command(&self, node: &Namespace) -> Run {
        let name = node.address.to_string();
        let client = client_url(node.address);
        let peer = peer_url(node.address);
        let all = self.addresses().map(|address| format!("{address}={}", peer_url(address)));
        let etcd = Run::new("etcd")
            .words(&format!("--name {name} --initial-cluster {}", all.join(",")))
            .words(&format!("--listen-client-urls {client} --advertise-client-urls {client}"))
            .words(&format!("--listen-peer-urls {peer} --initial-advertise-peer-urls {peer}"))
            // etcd grants no lease shorter than one and a half election timeouts.
            .words("--heartbeat-interval 100 --election-timeout 600 --pre-vote")
            .words("--logger zap --client-cert-auth --data-dir")
            .arg(self.folder.join(&name).join("data"))
            .env("NO_PROXY", "*");
        let options = ["--trusted-ca-file", "--cert-file", "--key-file"];
        node.inside(self.with_certificate(etcd, &name, options))
    }

    fn etcdctl(&self, words: &str) -> Run {
        let etcdctl = Run::new("etcdctl")
            .words("--dial-timeout 2s --command-timeout 2s --endpoints")
            .arg(self.addresses().map(client_url).join(","))
            .env("NO_PROXY", "*");
        self.with_certificate(etcdctl, CLIENT, ["--cacert", "--cert", "--key"]).words(words)
    }

    /// `options` are the program's names for the CA, the certificate and the key.
    fn with_certificate(&self, mut run: Run, name: &str, options: [&str; 3]) -> Run {
        for (option, file) in options.into_iter().zip(["ca.pem", "cert.pem", "key.pem"]) {
            run = run.arg(option).arg(self.folder.join(name).join(file));
        }
        run
    }
}

fn client_url(address: Ipv4Addr) -> String {
    format!("https://{address}:{CLIENT_PORT}")
}

fn peer_url(address: Ipv4Addr) -> String {
    format!("http://{address}:{PEER_PORT}")
}
