//! Looks for the faults in a host's set-up that most often stop replication. It changes nothing.

use std::ffi::OsString;
use std::io::Write;
use std::net::{ToSocketAddrs, UdpSocket};
use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context as _, Result};
use kreplica_dump::{PrincipalName, Timestamp};
use kreplica_iprop::mit::kprop;
use kreplica_krb5::{Context, KdcConfig, Keytab};
use kreplica_store::{Error, Role, Snapshot, Store};

use crate::mit::{self, acl, settings};

const PATIENCE: Duration = Duration::from_secs(3);

/// What to examine. Whatever is `None` is found as MIT's programs find it.
#[allow(missing_docs, reason = "the fields are the options of `kreplica doctor`")]
pub struct Examination {
    pub database_name: Option<PathBuf>,
    pub realm: Option<String>,
    pub keytab: Option<OsString>,
    pub kpropd_acl: Option<PathBuf>,
    pub kadm5_acl: Option<PathBuf>,
    pub replicas: Vec<String>,
    pub kprop_port: u16,
}

/// The outcome of one check.
pub enum Verdict {
    /// What was found in order.
    Sound(String),
    /// Why it could not be checked, or need not be.
    Skipped(String),
    /// Something that needs mending.
    Fault {
        /// What is wrong.
        what: String,
        /// What to do.
        fix: String,
    },
}

struct Doctor<'a> {
    asked: &'a Examination,
    context: &'a Context,
    config: KdcConfig<'a>,
    store: Option<Store>,
    snapshot: Option<Snapshot>,
    primary: Option<String>,
    has_iprop: bool,
    verdicts: Vec<Verdict>,
}

impl Examination {
    /// Runs every check.
    pub fn run(&self) -> Result<Vec<Verdict>> {
        let context = &Context::new(self.realm.as_deref())?;
        let config = KdcConfig::of(context)?;
        let name = self.database_name.clone().map_or_else(|| config.database_name(), Ok)?;
        let store = match Store::open(&name) {
            Err(Error::NotFound(_)) => None,
            opened => Some(opened?),
        };
        let mut doctor = Doctor {
            asked: self,
            context,
            snapshot: store.as_ref().map(Store::snapshot).transpose()?,
            store,
            primary: settings::admin_server(&config, None)?,
            has_iprop: config.realm_flag("iprop_enable")?,
            config,
            verdicts: Vec::new(),
        };
        if doctor.uses_mit_protocols() {
            doctor.keytab()?;
            doctor.access_lists()?;
            doctor.ports()?;
        } else {
            doctor
                .verdicts
                .push(Verdict::Skipped("keytab and ACLs: only kprop and iprop need them".into()));
        }
        doctor.stash(&name)?;
        doctor.daemon()?;
        doctor.clocks()?;
        Ok(doctor.verdicts)
    }
}

impl Doctor<'_> {
    fn judge(&mut self, outcome: Result<String, String>, fix: impl ToString) {
        self.verdicts.push(
            outcome
                .map_or_else(|what| Verdict::Fault { what, fix: fix.to_string() }, Verdict::Sound),
        );
    }

    fn role(&self) -> Role {
        self.snapshot.as_ref().map_or(Role::Standalone, |snapshot| snapshot.state().role.clone())
    }

    fn uses_mit_protocols(&self) -> bool {
        let is_asked = self.asked.keytab.is_some()
            || !self.asked.replicas.is_empty()
            || self.asked.kadm5_acl.is_some();
        let follows_mit =
            self.snapshot.as_ref().is_some_and(|snapshot| snapshot.state().mit_position.is_some());
        is_asked || follows_mit || self.has_iprop || self.role() == Role::Standalone
    }

    /// A store that has only been loaded may be either, so it is judged by its name.
    fn is_primary(&self) -> Result<bool> {
        let name = |host| self.context.service_name("host", host);
        Ok(match self.role() {
            Role::Standalone => {
                self.asked.kpropd_acl.is_none() && name(self.primary.as_deref())? == name(None)?
            }
            role => role == Role::Primary,
        })
    }

    fn keytab(&mut self) -> Result<()> {
        let keytab = Keytab::open(self.context, self.asked.keytab.as_deref())?;
        let (file, entries) = (keytab.name(), keytab.entries());
        // A stock kadmind reads its kiprop/ key from the database. `serve` needs the admin server's.
        let kiprop = match self.is_primary()? {
            true => (self.asked.kadm5_acl.is_some() && self.store.is_some())
                .then(|| self.primary.clone()),
            false => self.has_iprop.then_some(None),
        };
        for (service, host) in
            [("host", None)].into_iter().chain(kiprop.map(|host| ("kiprop", host)))
        {
            let expected = self.context.service_name(service, host.as_deref())?;
            let fix = format!(
                "in kadmin, run `addprinc -randkey {expected}` if it is new, then `ktadd -k {file} {expected}`"
            );
            let names = keytab.principals_of(service).unwrap_or_default();
            let others: Vec<_> = names.iter().map(ToString::to_string).collect();
            let found = match &entries {
                Err(error) => Err(format!("there is no usable keytab: {error}")),
                Ok(_) if names.contains(&expected) => Ok(format!("{file} has {expected}")),
                Ok(_) if names.is_empty() => Err(format!("{file} has no entry for {expected}")),
                Ok(_) => Err(format!(
                    "{file} has no entry for this host's name, {expected}; it works only for peers that call this host {}",
                    others.join(" or ")
                )),
            };
            self.judge(found, fix);
            for name in names {
                let versions: Vec<_> = entries
                    .iter()
                    .flatten()
                    .filter(|entry| entry.0 == name)
                    .map(|entry| entry.1)
                    .collect();
                let outcome = self.key_version(&keytab, &name, &versions)?;
                self.judge(
                    outcome,
                    format_args!("in kadmin, run `ktadd -k {file} {name}` on this host"),
                );
            }
        }
        Ok(())
    }

    fn key_version(
        &self,
        keytab: &Keytab<'_>,
        name: &PrincipalName,
        versions: &[u32],
    ) -> Result<Result<String, String>> {
        let held = versions.iter().copied().max().unwrap_or(0);
        let stored =
            self.snapshot.as_ref().map(|snapshot| snapshot.principal(name)).transpose()?.flatten();
        Ok(
            match stored
                .and_then(|principal| principal.keys.iter().map(|key| u32::from(key.kvno)).max())
            {
                Some(newest) if held < newest => Err(format!(
                    "the keytab has key version {held} of {name}, older than the database's {newest}"
                )),
                Some(newest) if versions.contains(&newest) => {
                    Ok(format!("the keytab has the current key version of {name}"))
                }
                // With no copy of the database, or one that may be behind, the KDC can tell.
                _ => match keytab.log_in(name, None) {
                    Ok(_) => {
                        Ok(format!("the KDC accepts the keytab's key version {held} of {name}"))
                    }
                    Err(error) => Err(format!(
                        "the KDC does not accept the keytab's key version {held} of {name}: {error}"
                    )),
                },
            },
        )
    }

    fn access_lists(&mut self) -> Result<()> {
        let verdict = |is_listed: Result<bool>, path: &PathBuf, what: String| match is_listed {
            Ok(true) => Ok(format!("{} lets {what}", path.display())),
            Ok(false) => Err(format!("{} has no ACL line that lets {what}", path.display())),
            Err(error) => Err(format!("no ACL lets {what}: {error:#}")),
        };
        let pushes_acl =
            self.asked.kpropd_acl.clone().unwrap_or_else(|| settings::kdc_file("kpropd.acl"));
        let is_primary = self.is_primary()?;
        if !is_primary || (self.role() == Role::Standalone && pushes_acl.exists()) {
            let sender = self.context.service_name(
                "host",
                Some(self.primary.as_deref().context("the realm has no admin_server")?),
            )?;
            let outcome = verdict(
                acl::may_push(self.context, &pushes_acl, &sender, None),
                &pushes_acl,
                format!("{sender} push"),
            );
            self.judge(
                outcome,
                format_args!("add the line `{sender}` to {}", pushes_acl.display()),
            );
        }
        if is_primary && (self.has_iprop || self.asked.kadm5_acl.is_some()) {
            let path = self.asked.kadm5_acl.clone().or(self.config.realm_path("acl_file")?);
            let path = path.unwrap_or_else(|| settings::kdc_file("kadm5.acl"));
            for poller in self.pollers()? {
                let outcome = verdict(
                    acl::may_replicate(self.context, &path, &poller),
                    &path,
                    format!("{poller} poll"),
                );
                self.judge(
                    outcome,
                    format_args!("add the line `{poller} p` to {}", path.display()),
                );
            }
        }
        Ok(())
    }

    /// The replicas that were named, or else every other host that has a `kiprop/` principal.
    fn pollers(&self) -> Result<Vec<PrincipalName>> {
        let mut names: Vec<_> = self
            .asked
            .replicas
            .iter()
            .map(|host| self.context.service_name("kiprop", Some(host)))
            .collect::<Result<_, _>>()?;
        if let Some(snapshot) = self.snapshot.as_ref().filter(|_| names.is_empty()) {
            let own = self.context.service_name("kiprop", self.primary.as_deref())?;
            names = snapshot.principals_starting_with(b"kiprop/")?;
            // Where it is the only one, a replica on this very host uses it.
            if names.len() > 1 {
                names.retain(|name| *name != own);
            }
        }
        Ok(names)
    }

    fn ports(&mut self) -> Result<()> {
        let reach = |host: &str, port| {
            mit::connect(host, port)
                .map(|_| format!("{host} port {port} is reachable"))
                .map_err(|error| format!("{error:#}"))
        };
        if let Some(iprop) = settings::iprop_upstream(&self.config, self.primary.as_deref())? {
            let fix = "start kadmind, or `kreplica serve --iprop-listen`, on the primary, and open iprop_port in its firewall";
            self.judge(reach(&iprop.host, iprop.port), fix);
        }
        for host in &self.asked.replicas {
            self.judge(
                reach(host, self.asked.kprop_port),
                format_args!("start kpropd on {host}, and open the port in its firewall"),
            );
        }
        Ok(())
    }

    fn stash(&mut self, database_name: &std::path::Path) -> Result<()> {
        let realm = self.config.realm().to_owned();
        let default = || database_name.with_file_name(format!(".k5.{realm}"));
        let path = self.config.realm_path("key_stash_file")?.unwrap_or_else(default);
        let name = self.config.realm_text("master_key_name")?.unwrap_or("K/M".into());
        let name = self.context.principal(name)?.name()?;
        let master =
            self.snapshot.as_ref().map(|snapshot| snapshot.principal(&name)).transpose()?.flatten();
        let keytab = Keytab::open(self.context, Some(path.as_os_str()))?;
        let (shown, is_keytab) =
            (path.display(), std::fs::read(&path).map(|bytes| bytes.first() == Some(&5)));
        let outcome = match (is_keytab, master.as_ref().and_then(|master| master.keys.first())) {
            (Err(error), _) => Err(format!("cannot read the stash {shown}: {error}")),
            (Ok(_), None) => {
                self.verdicts.push(Verdict::Skipped(format!(
                    "the stash: there is no store with {name} to try it on"
                )));
                return Ok(());
            }
            (Ok(false), _) => Err(format!(
                "the stash {shown} is not a keytab, so it is damaged or from before MIT 1.7"
            )),
            (Ok(true), Some(key)) if keytab.decrypts(key).unwrap_or(false) => {
                Ok(format!("the stash {shown} opens {name}"))
            }
            (Ok(true), _) => Err(format!("the stash {shown} does not open {name}")),
        };
        self.judge(outcome, "copy the stash file from the primary, or run `kdb5_util stash`");
        Ok(())
    }

    /// A running daemon knows best whether its upstream can be reached.
    fn daemon(&mut self) -> Result<()> {
        let status = self.store.as_ref().map(crate::status::Status::of).transpose()?;
        for problem in status
            .filter(|status| status.daemon_running)
            .map(|status| status.problems)
            .unwrap_or_default()
        {
            self.judge(Err(problem), "see `kreplica status`, and the daemon's log at both ends");
        }
        Ok(())
    }

    fn clocks(&mut self) -> Result<()> {
        let allowed = self.context.clock_skew()?;
        for kdc in self.context.settings(&["realms", self.config.realm(), "kdc"])? {
            let kdc = String::from_utf8_lossy(&kdc).into_owned();
            // One behind an HTTPS proxy cannot be asked this way.
            if kdc.contains("://") {
                continue;
            }
            match self.clock_of(&kdc).map(|time| time.0.abs_diff(Timestamp::now().0)) {
                Ok(skew) if skew <= allowed => self.judge(Ok(format!("the clock is within {skew} s of the KDC at {kdc}")), ""),
                Ok(skew) => self.judge(
                    Err(format!("clock skew: this host is {skew} s from the KDC at {kdc}, and Kerberos allows {allowed} s")),
                    "keep both clocks set with NTP",
                ),
                Err(error) => self.judge(Err(format!("the KDC at {kdc} is unreachable: {error:#}")), "start krb5kdc there, and open its port"),
            }
        }
        Ok(())
    }

    fn clock_of(&self, kdc: &str) -> Result<Timestamp> {
        let (request, (host, port)) = (self.context.clock_probe()?, settings::split_port(kdc));
        let port = port.unwrap_or(88);
        let over_tcp = || {
            let mut socket = mit::connect(host, port)?;
            socket.set_read_timeout(Some(PATIENCE))?;
            socket.write_all(&kprop::frame(&request))?;
            anyhow::Ok(kprop::read_frame(&mut socket, kprop::MAX_FRAME_BYTES)?)
        };
        let over_udp = || {
            let address = (host, port).to_socket_addrs()?.next().context("it has no address")?;
            let (socket, mut reply) = (
                UdpSocket::bind(if address.is_ipv4() { "0.0.0.0:0" } else { "[::]:0" })?,
                vec![0; 4096],
            );
            socket.set_read_timeout(Some(PATIENCE))?;
            socket.connect(address).and_then(|()| socket.send(&request))?;
            let length = socket.recv(&mut reply)?;
            anyhow::Ok(reply[..length].to_vec())
        };
        let reply = over_tcp().or_else(|error| over_udp().or(Err(error)))?;
        Ok(self.context.decode_refusal(&reply)?.time)
    }
}
