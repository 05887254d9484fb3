//! An administrator who types the manual's commands on a host of a lab.

use std::collections::BTreeMap;

use kreplica_testbed::*;

use crate::manual::{block_with_services, shell};
use crate::*;

pub const INSTALL: &str = include_str!("../../docs/install.md");

/// A host, and the services that `systemctl` would be running there.
pub struct Admin {
    pub host: Host,
    address: String,
    services: BTreeMap<String, Service>,
}

impl Admin {
    /// `kdcN.example.com` has the address 127.0.0.1N. Only for a test that is `isolated`.
    pub fn at(host: Host) -> Self {
        std::fs::create_dir(host.path("tls")).unwrap();
        let number = host.name.strip_prefix("kdc").unwrap_or_default();
        Self { address: format!("127.0.0.1{number}"), host, services: BTreeMap::new() }
    }

    /// Types the page's block that has `words`, and gives what it printed.
    #[track_caller]
    pub fn follow(&mut self, page: &str, words: &str) -> String {
        self.type_in(&block_with_services(page, words, &self.host))
    }

    #[track_caller]
    fn type_in(&mut self, script: &str) -> String {
        let script = script.replace("127.0.0.1:7540", &format!("{}:7540", self.address));
        let mut printed = String::new();
        let mut pending = String::new();
        for line in script.lines() {
            if let Some(words) = line.strip_prefix("systemctl ") {
                printed += &self.run(&std::mem::take(&mut pending));
                self.systemctl(words);
            } else {
                pending = pending + line + "\n";
            }
        }
        printed + &self.run(&pending)
    }

    #[track_caller]
    pub fn systemctl(&mut self, words: &str) {
        let (action, units) = words.split_once(' ').unwrap();
        for unit in units.split(' ').filter(|&word| word != "--now") {
            let is_running = self.services.contains_key(unit);
            match (action, is_running) {
                ("stop" | "disable", _) => drop(self.services.remove(unit)),
                ("start" | "enable", true) => {}
                ("reload", _) | ("reload-or-restart", true) => self.reload(unit),
                ("start" | "enable" | "restart" | "reload-or-restart", _) => {
                    self.services.remove(unit);
                    self.services.insert(unit.into(), self.start(unit));
                }
                _ => panic!("there is no action {action}"),
            }
        }
    }

    pub fn daemon(&self) -> &Service {
        &self.services["kreplica"]
    }

    #[track_caller]
    pub fn wait_for_health(&self) {
        wait_for("good health", || self.host.status()["healthy"] == true);
    }

    #[track_caller]
    fn reload(&self, unit: &str) {
        let service = &self.services[unit];
        let reloads = || service.log().matches("reloaded").count();
        let earlier = reloads();
        service.signal("HUP");
        wait_for("the reload", || reloads() > earlier);
    }

    #[track_caller]
    fn start(&self, unit: &str) -> Service {
        match unit {
            "krb5-kdc" => self.host.start_kdc(""),
            "krb5-admin-server" => self.host.start_kadmind(),
            "kreplica" => shell(&self.host, "exec kreplica serve --config serve.conf")
                .start(&self.host.path("serve.log"))
                .once(|daemon| daemon.log().contains(" ready")),
            _ => panic!("there is no unit {unit}"),
        }
    }

    /// It runs in the background so that a loop that never ends fails the test.
    #[track_caller]
    fn run(&self, script: &str) -> String {
        let mut running = shell(&self.host, script).start(&self.host.path("typed.log"));
        assert!(running.wait().success(), "{script}");
        running.log()
    }
}

/// The hosts of `docs/install.md`, with the primary and one replica set up as it says.
pub struct Site {
    pub workstation: Admin,
    pub kdc1: Admin,
    pub kdc2: Admin,
    pub kdc3: Admin,
}

impl Site {
    pub fn install(lab: &Lab) -> Self {
        let hosts = (1..=3).map(|number| format!("127.0.0.1{number} kdc{number}.example.com\n"));
        set_hosts(lab, &hosts.collect::<String>());
        let mut site = Self {
            workstation: Admin::at(lab.host("workstation")),
            kdc1: Admin::at(realm_on(lab, "kdc1", "db2")),
            kdc2: Admin::at(lab.host("kdc2")),
            kdc3: Admin::at(lab.host("kdc3")),
        };
        site.workstation.follow(INSTALL, "kreplica certs");
        site.kdc1.follow(INSTALL, "kreplica load");
        rewrite(site.kdc1.host.path("kdc.conf"), "db2", "kreplica");
        site.kdc1.follow(INSTALL, "listen =");
        set_up_replica(&mut site.kdc1, &mut site.kdc2);
        site
    }

    pub fn add_kdc3(&mut self) {
        self.workstation.follow(INSTALL, "kreplica-ca kdc3");
        self.kdc1.follow(INSTALL, "allow = kdc3");
        set_up_replica(&mut self.kdc1, &mut self.kdc3);
    }
}

/// Steps 5 to 7, with the replica's name in the place of kdc2.
fn set_up_replica(primary: &mut Admin, replica: &mut Admin) {
    let page = INSTALL.replace("kdc2", &replica.host.name);
    replica.host.join(&primary.host, "kreplica", "", "");
    std::fs::remove_file(replica.host.path("stash")).unwrap();
    primary.follow(&page, "/stash");
    // The hosts of a lab cannot share a kdc.conf, because their paths and ports differ.
    replica.host.configure(&primary.host, "kreplica", "", "");
    replica.follow(&page, "follow =");
    assert_has(&replica.follow(&page, "kreplica verify"), "equal to the upstream");
}
