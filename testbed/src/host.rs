use std::ffi::OsStr;
use std::fs;
use std::path::{Path, PathBuf};

use kreplica_dump::{Principal, Reader, Record};
use serde_json::Value;
use tempfile::TempDir;

use crate::{Run, Service, edit_dump, free_port, wait_for};

/// A temporary folder for hosts that share one CA.
pub struct Lab {
    folder: TempDir,
    binary: PathBuf,
}

/// One machine: a folder, a store and a set of ports. Its commands run in its folder.
pub struct Host {
    pub name: String,
    pub folder: PathBuf,
    pub database: PathBuf,
    pub binary: PathBuf,
    pub port: u16,
    pub kdc_port: u16,
    pub kadmin_port: u16,
    pub kpasswd_port: u16,
    pub iprop_port: u16,
    pub kprop_port: u16,
}

impl Lab {
    pub fn new(binary: impl Into<PathBuf>) -> Self {
        Self {
            folder: tempfile::Builder::new().prefix("kreplica-lab").tempdir().unwrap(),
            binary: binary.into(),
        }
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.folder.path().join(name)
    }

    /// `kreplica`, run in the lab's folder.
    pub fn kreplica(&self, words: &str) -> Run {
        let mut run = Run::new(&self.binary).words(words);
        run.command.current_dir(self.folder.path());
        run
    }

    pub fn host(&self, name: &str) -> Host {
        let folder = self.path(name);
        fs::create_dir(&folder).unwrap();
        self.kreplica("certs tls").arg(name).ok();
        let [port, kdc_port, kadmin_port, kpasswd_port, iprop_port, kprop_port] =
            [(); 6].map(|()| free_port());
        let name = name.into();
        let database = folder.join("principal");
        let binary = self.binary.clone();
        Host {
            name,
            folder,
            database,
            binary,
            port,
            kdc_port,
            kadmin_port,
            kpasswd_port,
            iprop_port,
            kprop_port,
        }
    }
}

impl Host {
    pub fn path(&self, name: &str) -> PathBuf {
        self.folder.join(name)
    }

    /// A program that sees this host's Kerberos files and no others.
    pub fn program(&self, program: impl AsRef<OsStr>) -> Run {
        let mut run = Run::new(program)
            .env("PATH", format!("{}:/usr/sbin", std::env::var("PATH").unwrap()))
            .env("LC_ALL", "C")
            .env("TZ", "UTC")
            // `systemctl` then neither reads nor changes the machine's own services.
            .env("SYSTEMD_OFFLINE", "1")
            .env("KRB5_CONFIG", self.path("krb5.conf"))
            .env("KRB5_KDC_PROFILE", self.path("kdc.conf"))
            .env("KRB5_KTNAME", self.path("keytab"))
            .env("KRB5CCNAME", self.path("ccache"))
            .env("KRB5RCACHEDIR", &self.folder);
        run.command.current_dir(&self.folder);
        run
    }

    /// `kreplica COMMAND -d DB ARGUMENTS`.
    pub fn kreplica(&self, words: &str) -> Run {
        let (command, arguments) = words.split_once(' ').unwrap_or((words, ""));
        self.program(&self.binary).arg(command).arg("-d").arg(&self.database).words(arguments)
    }

    #[track_caller]
    pub fn load(&self, dump: impl AsRef<Path>) {
        self.kreplica("load --force").arg(dump.as_ref()).ok();
    }

    #[track_caller]
    pub fn dump(&self) -> Vec<u8> {
        self.kreplica("dump").ok().bytes
    }

    /// The replicated data, with its position.
    #[track_caller]
    pub fn replicated(&self) -> Vec<u8> {
        self.kreplica("dump --format ipropx").ok().bytes
    }

    #[track_caller]
    pub fn principal(&self, name: &str) -> Option<Principal> {
        let dump = self.kreplica("dump -").arg(format!("{name}@EXAMPLE.COM")).ok().bytes;
        Reader::new(&dump[..], "dump").unwrap().next().map(|record| match record.unwrap() {
            Record::Principal(principal) => principal,
            Record::Policy(_) => unreachable!(),
        })
    }

    /// Changes one principal as a script would: dump, edit, `load --update`.
    #[track_caller]
    pub fn edit(&self, name: &str, change: impl Fn(&mut Principal)) {
        let dump = self.kreplica("dump -").arg(format!("{name}@EXAMPLE.COM")).ok().bytes;
        let edited = edit_dump(&dump, |principal| {
            change(principal);
            true
        });
        assert_ne!(edited, dump, "the edit changes nothing");
        self.kreplica("load --update -").input(edited).ok();
    }

    /// Null while there is no store.
    pub fn status(&self) -> Value {
        let ran = self.kreplica("status --json").run();
        match ran.code {
            Some(0 | 1) => serde_json::from_str(&ran.out).unwrap(),
            Some(2) => Value::Null,
            _ => panic!("status crashed at {}: {}", self.name, ran.err),
        }
    }

    #[track_caller]
    pub fn log(&self) -> Vec<Value> {
        self.kreplica("log --json")
            .ok()
            .out
            .lines()
            .map(|line| serde_json::from_str(line).unwrap())
            .collect()
    }

    /// The options that let `replicas` follow this host.
    pub fn feeding(&self, replicas: &[&Host]) -> String {
        let names: Vec<_> = replicas.iter().map(|replica| replica.name.as_str()).collect();
        format!(" --listen 127.0.0.1:{} --allow {} ", self.port, names.join(" "))
    }

    /// The options that make another host follow this one.
    pub fn upstream(&self) -> String {
        self.upstream_through(self.port)
    }

    pub fn upstream_through(&self, port: u16) -> String {
        format!(" --follow 127.0.0.1:{port} --upstream-name {} ", self.name)
    }

    #[track_caller]
    pub fn serve(&self, options: &str) -> Service {
        let run = self.kreplica(&format!("serve --tls ../tls/{} {options}", self.name));
        run.start(&self.path("serve.log")).once(|daemon| daemon.log().contains(" ready"))
    }

    /// Waits until this host is at `upstream`'s position, and checks that their data is equal.
    #[track_caller]
    pub fn catch_up_with(&self, upstream: &Host) {
        let position = |host: &Host| host.kreplica("dump --format ipropx - none").run().bytes;
        wait_for(&format!("{} to catch up", self.name), || position(self) == position(upstream));
        assert!(
            self.replicated() == upstream.replicated(),
            "{} differs from {}",
            self.name,
            upstream.name
        );
    }

    /// Empties the log, so that a replica that is behind needs a full resync.
    pub fn trim_log(&self) {
        self.kreplica("log --set-limit 0").ok();
        self.kreplica("log --set-limit 256M").ok();
    }
}
