//! `init`, `invite` and `join`, on hosts whose `systemctl` is a script that runs the real programs.

mod init;
mod interrupted;
mod joining;
mod renewal;

use std::collections::BTreeMap;
use std::fs;
use std::ops::Deref;
use std::path::Path;

use kreplica_testbed::*;

use crate::*;

const KDC: &str = "krb5-kdc";
const KADMIND: &str = "krb5-admin-server";
const MIT_KPROPD: &str = "krb5-kpropd";
const UNITS: [&str; 5] = ["kreplica", "kreplica-kpropd", KDC, KADMIND, MIT_KPROPD];

/// A host with the units of MIT's packages and of ours. Dropping it ends them.
struct Machine(Host);

impl Deref for Machine {
    type Target = Host;

    fn deref(&self) -> &Host {
        &self.0
    }
}

impl Machine {
    fn install(host: Host, primary: Option<&Host>) -> Self {
        let push_port = primary.unwrap_or(&host).kprop_port;
        let kreplica = host.binary.display();
        let kpropd = format!("kpropd -D -P {push_port} -s keytab -a kpropd.acl -f received");
        let settings = host.path("serve.conf");
        fs::create_dir(host.path("units")).unwrap();
        for (unit, command) in UNITS.into_iter().zip([
            format!("{kreplica} serve --config {} --kprop-port {push_port}", settings.display()),
            format!("{kreplica} {kpropd}"),
            "krb5kdc -n".into(),
            format!("kadmind -nofork -F to_replica -k {push_port}"),
            kpropd,
        ]) {
            fs::write(host.path(&format!("units/{unit}.run")), command).unwrap();
        }
        let script = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/e2e/setup/systemctl");
        std::os::unix::fs::symlink(script, host.path("units/systemctl")).unwrap();
        fs::write(settings, include_str!("../../../packaging/serve.conf")).unwrap();
        Self(host)
    }

    /// A stock primary with alice, whose KDC and kadmind run.
    fn primary(lab: &Lab) -> Self {
        let machine = Self::install(realm_on(lab, "kdc1", "db2"), None);
        machine.turn_on(&[KDC, KADMIND]);
        machine
    }

    /// A stock primary after `init`.
    fn initialised(lab: &Lab) -> Self {
        let machine = Self::primary(lab);
        machine.init().ok();
        machine
    }

    /// A host with MIT's KDC installed, and neither a database nor a stash file.
    fn fresh(lab: &Lab, name: &str, primary: &Host) -> Self {
        let host = lab.host(name);
        host.join(primary, "db2", "", "");
        fs::remove_file(host.path("stash")).unwrap();
        Self::install(host, Some(primary))
    }

    fn turn_on(&self, units: &[&str]) {
        for unit in units {
            self.systemctl("enable", unit);
            self.systemctl("start", unit);
        }
        self.wait_for_ports();
    }

    fn wait_for_ports(&self) {
        for (unit, port) in [(KDC, self.kdc_port), (KADMIND, self.kadmin_port)] {
            wait_for(unit, || {
                is_listening(port) || !self.path(&format!("units/{unit}.pid")).exists()
            });
        }
    }

    fn systemctl(&self, words: &str, unit: &str) -> String {
        self.program(self.path("units/systemctl")).words(words).arg(unit).ok().out.trim().into()
    }

    /// Each unit that is enabled or runs. One that is only one of the two says so.
    fn units(&self) -> Vec<String> {
        let describe = |unit: &str| {
            let is_enabled = self.path(&format!("units/{unit}.enabled")).exists();
            match (is_enabled, self.systemctl("show", unit).contains("ActiveState=active")) {
                (true, true) => Some(unit.into()),
                (true, false) => Some(format!("{unit} (stopped)")),
                (false, true) => Some(format!("{unit} (disabled)")),
                (false, false) => None,
            }
        };
        UNITS.into_iter().filter_map(describe).collect()
    }

    /// `kreplica`, or a program that runs it, with this host's `systemctl`.
    fn wrapped(&self, wrapper: &str, words: &str) -> Run {
        let path = format!("{}:{}:/usr/sbin", self.path("units").display(), env!("PATH"));
        let run = self.program("env").words(wrapper).arg(&self.binary).words(words);
        run.arg("--config").arg(self.path("serve.conf")).env("PATH", path)
    }

    fn setup(&self, words: &str) -> Run {
        self.wrapped("", words)
    }

    fn init_words(&self) -> String {
        format!("init --yes --name kdc1.example.com --listen 127.0.0.1:{}", self.port)
    }

    fn init(&self) -> Run {
        self.setup(&self.init_words())
    }

    #[track_caller]
    fn undo(&self) -> Ran {
        self.setup("init --undo --yes").ok()
    }

    #[track_caller]
    fn invite(&self, words: &str) -> String {
        self.setup("invite").words(words).ok().out
    }

    fn join_with(&self, token: &str) -> Run {
        self.setup("join --yes -").input(token)
    }

    fn text(&self, name: &str) -> String {
        fs::read_to_string(self.path(name)).unwrap()
    }

    /// All that an administrator would find different after a change. A login changes db2's file.
    fn state(&self) -> (Vec<String>, BTreeMap<PathBuf, Vec<u8>>) {
        fn add(folder: &Path, files: &mut BTreeMap<PathBuf, Vec<u8>>) {
            for path in folder.read_dir().unwrap().map(|entry| entry.unwrap().path()) {
                match path.file_name().unwrap().to_str().unwrap() {
                    "units" | "krb5.log" | "trace" | ".joining" => {}
                    _ if path.is_dir() => add(&path, files),
                    "kdc.conf" | "serve.conf" | "stash" => {
                        drop(files.insert(path.clone(), read(&path)))
                    }
                    _ => drop(files.insert(path, Vec::new())),
                }
            }
        }
        let mut files = BTreeMap::new();
        add(&self.folder, &mut files);
        (self.units(), files)
    }

    #[track_caller]
    fn assert_state(&self, expected: &(Vec<String>, BTreeMap<PathBuf, Vec<u8>>)) {
        let (units, files) = self.state();
        assert_eq!(units, expected.0);
        assert_eq!(files.keys().collect::<Vec<_>>(), expected.1.keys().collect::<Vec<_>>());
        for (path, contents) in &files {
            assert!(*contents == expected.1[path], "{} has changed", path.display());
        }
        self.wait_for_ports();
    }

    fn is_on_store(&self) -> bool {
        self.text("kdc.conf").contains("db_library = kreplica")
    }
}

impl Drop for Machine {
    fn drop(&mut self) {
        for unit in UNITS {
            drop(PidFile(self.path(&format!("units/{unit}.pid"))));
            if std::thread::panicking() {
                let log = fs::read_to_string(self.path(&format!("units/{unit}.log")));
                eprintln!("---- {} {unit}\n{}", self.name, log.unwrap_or_default());
            }
        }
    }
}
