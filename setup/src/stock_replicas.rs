//! Keeps feeding the stock replicas that poll a primary with iprop, once kadmind no longer does.

use std::path::PathBuf;

use anyhow::{Context, Result, ensure};
use kreplica_dump::PrincipalName;
use kreplica_kpropd::mit::settings::{self, kdc_file};
use kreplica_krb5::Keytab;

use crate::host::Host;
use crate::plan::Plan;
use crate::programs;
use crate::settings_file::SettingsFile;

/// The daemon's part as the realm's iprop server.
pub(crate) struct Feed {
    pub keytab: PathBuf,
    port: u16,
    acl: PathBuf,
    /// The `kiprop/` principal that replicas ask for, and the `host/` one that pushes to them.
    principals: Vec<PrincipalName>,
}

impl Feed {
    /// `None` if no replica can be polling this host.
    pub fn of(host: &Host) -> Result<Option<Self>> {
        host.with_config(|context, config| {
            let server = settings::admin_server(config, None)?;
            if !settings::has_iprop(config)? {
                return Ok(None);
            }
            let own = context.own_names("kiprop")?;
            let polled = server.as_deref().map_or(Ok(own), |name| context.iprop_names(name))?;
            let upstream = settings::iprop_upstream(config, Some(server.as_deref().unwrap_or("")))?;
            let existing = |names: Vec<PrincipalName>| {
                names.into_iter().filter(|name| exists(host, name)).collect::<Vec<_>>()
            };
            let polled = existing(polled);
            let Some(upstream) = upstream.filter(|_| !polled.is_empty()) else { return Ok(None) };
            let names = context.own_names("host")?;
            let pushing = existing(names.clone());
            ensure!(
                !pushing.is_empty(),
                "iprop_enable is set, but the realm has no {} to send full resyncs as; add that \
                 principal, or take iprop_enable out if no replica polls this host",
                names[0]
            );
            Ok(Some(Self {
                keytab: host.options.settings.with_file_name("iprop.keytab"),
                port: upstream.port,
                acl: config.realm_path("acl_file")?.unwrap_or_else(|| kdc_file("kadm5.acl")),
                principals: [polled, pushing].concat(),
            }))
        })
    }

    /// It listens on the same addresses as `listen`, the native listener.
    pub fn add_settings(&self, file: &mut SettingsFile, listen: &str) {
        let address = listen.rsplit_once(':').map_or(listen, |(address, _)| address);
        file.set("iprop-listen", format!("{address}:{}", self.port));
        file.set("keytab", self.keytab.display());
        file.set("kadm5-acl", self.acl.display());
    }

    pub fn add_step<'a>(self, plan: &mut Plan<'a>, host: &'a Host) {
        let names: Vec<_> = self.principals.iter().map(ToString::to_string).collect();
        let words = format!(
            "copy the keys of {} to {}, so that the daemon can feed the stock replicas",
            names.join(" and "),
            self.keytab.display()
        );
        plan.step(words, move || {
            crate::files::remove(&self.keytab)?;
            let mut ktadd = kadmin(host);
            ktadd.args(["ktadd", "-norandkey", "-k"]).arg(&self.keytab).args(&names);
            programs::run(&mut ktadd).context("cannot write the keytab")?;
            host.with_config(|context, _| {
                let keytab = Keytab::open(context, Some(self.keytab.as_os_str()))?;
                Ok(keytab.own_principal("host").map(drop)?)
            })
        });
    }
}

fn kadmin(host: &Host) -> std::process::Command {
    let mut command = programs::command("kadmin.local");
    command.args(["-r", &host.realm, "-p", "kreplica"]);
    command
}

fn exists(host: &Host, name: &PrincipalName) -> bool {
    programs::run(kadmin(host).arg("getprinc").arg(name.to_string())).is_ok()
}
