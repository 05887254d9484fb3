//! One member's machine: its files, its place on the network, its wall clock and its KDC.

use std::fs;
use std::sync::{Mutex, RwLock};

use kreplica_dump::Timestamp;
use kreplica_testbed::{Host, Lab, Namespace, Network, Ran, Run, Service, wait_for};
use serde_json::Value;

pub const NAMES: [&str; 3] = ["kdc1", "kdc2", "kdc3"];

/// Two clocks that are this far off in opposite ways are still within Kerberos's five minutes.
pub const MOST_SKEW_SECONDS: i32 = 120;

/// One key for each password halves the time that the clients spend on deriving keys.
pub const REALM_SETTINGS: &str = "supported_enctypes = aes128-cts-hmac-sha1-96:normal";

pub struct Member {
    pub host: Host,
    pub namespace: Namespace,
    /// A login holds the lock, so that the KDC is never stopped in the middle of one.
    kdc: Mutex<Option<Service>>,
    /// `status` holds the lock to read, so that it never has a store open that is being wiped.
    files: RwLock<()>,
}

impl Member {
    pub fn new(lab: &Lab, name: &str, network: &mut Network) -> Self {
        let host = lab.host(name);
        let namespace = network.add_machine();
        let member = Self { host, namespace, kdc: Mutex::default(), files: RwLock::default() };
        member.set_clock(0);
        member
    }

    pub fn name(&self) -> &str {
        &self.host.name
    }

    /// A stock client on this machine, which talks to this member's KDC and kadmind.
    pub fn client(&self, words: &str) -> Run {
        self.namespace.inside(self.host.mit(words))
    }

    /// A server on this machine. Its wall clock follows [`Self::set_clock`] within a second.
    pub fn server(&self, run: Run) -> Run {
        self.namespace
            .inside(run)
            .env("LD_PRELOAD", "/usr/$LIB/faketime/libfaketimeMT.so.1")
            .env("FAKETIME_TIMESTAMP_FILE", self.host.path("clock"))
            .env("FAKETIME_CACHE_DURATION", "1")
            .env("FAKETIME_DONT_FAKE_MONOTONIC", "1")
            .env("NO_FAKE_STAT", "1")
    }

    /// Steps the wall clock to so many seconds from the true time.
    pub fn set_clock(&self, skew: i32) {
        fs::write(self.host.path("clock.new"), format!("{skew:+}\n")).unwrap();
        fs::rename(self.host.path("clock.new"), self.host.path("clock")).unwrap();
        let before = Timestamp::now().0;
        let date = self.server(self.host.mit("date +%s")).ok();
        assert_eq!(date.err, "", "scripts/install-packages installs faketime");
        let shown: u32 = date.out.trim().parse().unwrap();
        let unskewed = shown.wrapping_add_signed(-skew);
        assert!((before..=Timestamp::now().0).contains(&unskewed), "the clock was not skewed");
    }

    /// `kreplica cluster COMMAND`, on this member's store.
    pub fn cluster_command(&self, words: &str) -> Run {
        self.namespace.inside(self.host.kreplica("cluster").words(words))
    }

    /// Null while there is no store.
    pub fn status(&self) -> Value {
        let _files = self.files.read().unwrap();
        self.host.status()
    }

    /// Starts the KDC, unless it is running, as soon as the store has data.
    pub fn start_kdc(&self) {
        self.kdc.lock().unwrap().get_or_insert_with(|| {
            wait_for("a member to get data", || self.status()["principals"].as_u64() > Some(0));
            let kdc = self.server(self.host.mit("krb5kdc -n"));
            kdc.start(&self.host.path("krb5kdc.out"))
                .once(|_| self.namespace.is_listening(self.host.kdc_port))
        });
    }

    /// Runs the real `kinit`. `None` while the KDC is stopped.
    pub fn log_in(&self, name: &str, password: &str) -> Option<Ran> {
        let kdc = self.kdc.lock().unwrap();
        let kinit = self.client("kinit -c MEMORY:x").arg(name).input(format!("{password}\n"));
        kdc.is_some().then(|| kinit.run())
    }

    /// Stops the KDC, and removes the store with every file beside it.
    pub fn wipe(&self) {
        *self.kdc.lock().unwrap() = None;
        let store = kreplica_store::file_path(&self.host.database, "");
        let _files = self.files.write().unwrap();
        for path in self.host.folder.read_dir().unwrap().map(|entry| entry.unwrap().path()) {
            if path.to_string_lossy().starts_with(&*store.to_string_lossy()) {
                fs::remove_dir_all(&path).or_else(|_| fs::remove_file(&path)).unwrap();
            }
        }
        assert!(!store.exists());
    }
}
