//! Stock MIT programs on a [`Host`].

use std::fs;

use crate::{Host, Run, Service, built_module, mit_interface};

pub const REALM: &str = "EXAMPLE.COM";

/// Whose version of a program to run.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Maker {
    Mit,
    Kreplica,
}

/// What a KDC says to a password.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Login {
    Ok,
    Wrong,
    Locked,
}

impl Host {
    /// Writes `krb5.conf`, `kdc.conf` and the ACLs. `realm` and `module` are more lines for those
    /// two sections, and win over the usual ones.
    pub fn configure(&self, primary: &Host, library: &str, realm: &str, module: &str) {
        for (file, kdc) in [("krb5.conf", primary), ("local-kdc.conf", self)] {
            let kdc = kdc.kdc_port;
            let kadmin = primary.kadmin_port;
            let kpasswd = primary.kpasswd_port;
            let text = format!(
                "[libdefaults]\n default_realm = {REALM}\n dns_canonicalize_hostname = false\n \
                 dns_lookup_kdc = false\n dns_lookup_realm = false\n qualify_shortname = \"\"\n rdns = false\n\
                 [realms]\n {REALM} = {{\n  kdc = 127.0.0.1:{kdc}\n  admin_server = localhost:{kadmin}\n  \
                 kpasswd_server = 127.0.0.1:{kpasswd}\n }}\n"
            );
            fs::write(self.path(file), text).unwrap();
        }
        let Self { kdc_port, kadmin_port, kpasswd_port, iprop_port, .. } = self;
        let folder = self.folder.display();
        let database = self.database.display();
        let upstream_port = primary.iprop_port;
        let text = format!(
            "[realms]\n {REALM} = {{\n  database_name = {database}\n  key_stash_file = {folder}/stash\n  \
             acl_file = {folder}/kadm5.acl\n  kdc_listen = 127.0.0.1:{kdc_port}\n  \
             kdc_tcp_listen = 127.0.0.1:{kdc_port}\n  kadmind_listen = 127.0.0.1:{kadmin_port}\n  \
             kpasswd_listen = 127.0.0.1:{kpasswd_port}\n  iprop_listen = 127.0.0.1:{iprop_port}\n  \
             iprop_port = {upstream_port}\n  iprop_logfile = {database}.ulog\n  iprop_replica_poll = 1s\n  {realm}\n }}\n\
             [dbmodules]\n db_module_dir = {folder}\n {REALM} = {{\n  {module}\n  db_library = {library}\n }}\n\
             [logging]\n default = FILE:{folder}/krb5.log\n"
        );
        fs::write(self.path("kdc.conf"), text).unwrap();
        fs::write(
            self.path("kadm5.acl"),
            format!("*/admin@{REALM} *\nkiprop/localhost@{REALM} p\n"),
        )
        .unwrap();
        fs::write(self.path("kpropd.acl"), format!("host/localhost@{REALM}\n")).unwrap();
    }

    /// Configures this host, and links the module that fits the installed MIT.
    pub fn join(&self, primary: &Host, library: &str, realm: &str, module: &str) {
        self.configure(primary, library, realm, module);
        let _ = std::os::unix::fs::symlink(built_module(mit_interface()), self.path("kreplica.so"));
        for file in ["stash", "keytab"]
            .into_iter()
            .filter(|file| self.name != primary.name && primary.path(file).exists())
        {
            fs::copy(primary.path(file), self.path(file)).unwrap();
        }
    }

    /// Makes a new realm whose primary is this host.
    #[track_caller]
    pub fn create_realm(&self, library: &str, realm: &str, module: &str) {
        self.join(self, library, realm, module);
        self.mit("kdb5_util create -s -P master").ok();
    }

    #[track_caller]
    pub fn start_kadmind(&self) -> Service {
        let kadmind = self.mit(&format!("kadmind -nofork -F to_replica -k {}", self.kprop_port));
        kadmind.start(&self.path("kadmind.out")).listening(self.kadmin_port)
    }

    /// Gives this host the keys that kprop and iprop use. Every host shares them, as `localhost`.
    #[track_caller]
    pub fn add_service_keys(&self) {
        for name in ["host/localhost", "kiprop/localhost"] {
            // The sample realm has both already.
            self.mit("kadmin.local addprinc -randkey").arg(name).run();
            self.kadmin(&format!("ktadd {name}"));
        }
    }

    /// Either kpropd, in the foreground, on the port that `primary` pushes to.
    pub fn kpropd(&self, which: Maker, primary: &Host) -> Run {
        self.tool(which, "kpropd")
            .words(&format!("-D -d -P {} -s keytab -a kpropd.acl", primary.kprop_port))
            .arg("-f")
            .arg(self.path("received"))
    }

    #[track_caller]
    pub fn start_kpropd(&self, which: Maker, primary: &Host, options: &str) -> Service {
        self.kpropd(which, primary)
            .words(options)
            .start(&self.path("kpropd.log"))
            .listening(primary.kprop_port)
    }

    /// Either kprop, sending a dump to a port.
    pub fn kprop(&self, which: Maker, dump: &str, port: u16) -> Run {
        self.tool(which, "kprop").words(&format!("-f {dump} -P {port} -s keytab localhost"))
    }

    /// One of the four programs that both makers have.
    pub fn tool(&self, which: Maker, name: &str) -> Run {
        match which {
            Maker::Mit => self.program(name),
            Maker::Kreplica => self.program(&self.binary).arg(name),
        }
    }

    /// The line of `kproplog -h` that monitoring scripts read.
    #[track_caller]
    pub fn last_serial(&self, which: Maker) -> String {
        let shown = self.tool(which, "kproplog").arg("-h").ok().out;
        shown.lines().find(|line| line.contains("Last serial")).unwrap().into()
    }

    /// The options that make `serve` feed stock replicas.
    pub fn feeding_iprop(&self) -> String {
        format!(
            " --iprop-listen 127.0.0.1:{} --keytab keytab --kadm5-acl kadm5.acl --kprop-port {} ",
            self.iprop_port, self.kprop_port
        )
    }

    /// A field of `getprinc`, such as "Failed password attempts".
    #[track_caller]
    pub fn getprinc(&self, name: &str, field: &str) -> String {
        let shown = self.kadmin(&format!("getprinc {name}"));
        shown.lines().find_map(|line| line.strip_prefix(field)?.strip_prefix(": ")).unwrap().into()
    }

    #[track_caller]
    pub fn failures(&self, name: &str) -> u32 {
        self.getprinc(name, "Failed password attempts").parse().unwrap()
    }

    /// A stock program and its arguments.
    pub fn mit(&self, words: &str) -> Run {
        let (program, arguments) = words.split_once(' ').unwrap_or((words, ""));
        self.program(program).words(arguments)
    }

    #[track_caller]
    pub fn kadmin(&self, words: &str) -> String {
        self.mit("kadmin.local -p root/admin").words(words).ok().out
    }

    /// Writes the stash file. Every realm here has the master password `master`.
    #[track_caller]
    pub fn stash(&self) {
        self.mit("kdb5_util -P master stash").ok();
    }

    #[track_caller]
    pub fn start_kdc(&self, options: &str) -> Service {
        let kdc = self.mit("krb5kdc -n").words(options);
        kdc.start(&self.path("krb5kdc.out")).listening(self.kdc_port)
    }

    /// Tries a password at this host's own KDC, with the real `kinit`.
    #[track_caller]
    pub fn kinit(&self, name: &str, password: &str) -> Login {
        let kinit =
            self.mit("kinit -c MEMORY:x").arg(name).env("KRB5_CONFIG", self.path("local-kdc.conf"));
        let ran = kinit.input(format!("{password}\n")).run();
        match ran.err.as_str() {
            _ if ran.code == Some(0) => Login::Ok,
            said if said.contains("revoked") => Login::Locked,
            said if said.contains("Password incorrect")
                || said.contains("Preauthentication failed") =>
            {
                Login::Wrong
            }
            said => panic!("kinit {name} at {}: {said}\n{}", self.name, self.krb5_log()),
        }
    }

    /// What the stock programs have logged.
    pub fn krb5_log(&self) -> String {
        String::from_utf8_lossy(&fs::read(self.path("krb5.log")).unwrap_or_default()).into()
    }
}
