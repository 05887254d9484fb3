//! Starts the services, and waits until they are seen to work.

use std::net::{IpAddr, Ipv4Addr};
use std::time::Duration;

use anyhow::{Context as _, Result, anyhow, ensure};
use kreplica_kpropd::doctor::probe_kdc;
use kreplica_kpropd::mit::settings::split_port;
use kreplica_kpropd::status::Status;
use kreplica_krb5::{Context, KdcConfig};

use crate::host::Host;
use crate::plan::Plan;
use crate::services::{Service, State, States};
use crate::{interruption, realm, users};

const PATIENCE: Duration = Duration::from_secs(15);

/// Adds the step that takes the services from `now` to `wanted`, if they differ.
pub(crate) fn add_step<'a>(plan: &mut Plan<'a>, host: &'a Host, now: &States, wanted: States) {
    let mut words = host.services.describe(now, &wanted);
    if words.is_empty() {
        return;
    }
    if wanted.of(Service::Kdc).is_running {
        words += "; wait until the KDC answers";
    }
    plan.step(words, move || start(host, &wanted));
}

/// The KDC is started only if it will be able to open the keys.
pub(crate) fn as_far_as_possible(host: &Host, wanted: States) -> States {
    let kdc = wanted.of(Service::Kdc);
    let is_running = kdc.is_running && realm::require_stash(host).is_ok();
    wanted.with(Service::Kdc, State { is_running, ..kdc })
}

pub(crate) fn start(host: &Host, wanted: &States) -> Result<()> {
    host.services.bring_to(wanted)?;
    for service in [Service::Daemon, Service::Kpropd] {
        if wanted.of(service).is_running {
            let name = host.services.name(service);
            interruption::retry(PATIENCE, || require_daemon(host))
                .with_context(|| format!("{name} does not run; see `journalctl -u {name}`"))?;
        }
    }
    if wanted.of(Service::Kdc).is_running {
        let name = host.services.name(Service::Kdc);
        interruption::retry(PATIENCE, || host.with_config(require_kdc))
            .with_context(|| format!("the KDC does not answer; see `journalctl -u {name}`"))?;
        let store = kreplica_store::file_path(&host.database, "");
        ensure!(
            !host.is_on_store()? || users::of(&store).iter().any(users::User::is_kdc),
            "the KDC answers, but not from the store; check that {name} reads {}",
            host.kdc_conf.display()
        );
    }
    let undone = host.services.describe(&host.services.states()?, wanted);
    ensure!(undone.is_empty(), "a service ended at once, and systemd would have to {undone}");
    Ok(())
}

fn require_daemon(host: &Host) -> Result<()> {
    ensure!(Status::of_database(&host.database)?.daemon_running, "it does not answer");
    Ok(())
}

fn require_kdc(context: &Context, config: &KdcConfig<'_>) -> Result<()> {
    let mut outcome = Err(anyhow!("kdc.conf gives it no address to listen on"));
    for (host, port) in kdc_addresses(context, config)? {
        outcome = probe_kdc(context, &host, port).with_context(|| format!("{host}, port {port}"));
        if outcome.is_ok() {
            break;
        }
    }
    outcome
}

/// Where this host's KDC listens, by TCP and then by UDP.
fn kdc_addresses(context: &Context, config: &KdcConfig<'_>) -> Result<Vec<(String, u16)>> {
    let mut addresses = Vec::new();
    for names in [["kdc_tcp_listen", "kdc_tcp_ports"], ["kdc_listen", "kdc_ports"]] {
        let mut lists = Vec::new();
        for section in [&["realms", config.realm()][..], &["kdcdefaults"]] {
            for name in names {
                lists.extend(context.settings(&[section, &[name]].concat())?.pop());
            }
        }
        let list = lists.first().map_or("88".into(), |list| String::from_utf8_lossy(list));
        let entries = list.split([',', ';', ' ', '\t']).filter(|entry| !entry.is_empty());
        addresses.extend(entries.filter(|entry| !entry.starts_with('/')).map(address));
    }
    Ok(addresses)
}

fn address(entry: &str) -> (String, u16) {
    let (host, port) =
        entry.parse().map_or_else(|_| split_port(entry), |port| ("0.0.0.0", Some(port)));
    let host = match host.parse() {
        Ok(IpAddr::V4(Ipv4Addr::UNSPECIFIED)) => "127.0.0.1",
        Ok(IpAddr::V6(address)) if address.is_unspecified() => "::1",
        _ => host,
    };
    (host.into(), port.unwrap_or(88))
}

/// What is left to an administrator who looks after the services.
pub(crate) fn by_hand(host: &Host, daemon: &str) -> Option<String> {
    let has_kdc = users::of(&host.database).iter().any(users::User::is_kdc);
    let kdc = match has_kdc {
        true => "restart the KDC, which still answers from the old database",
        false => "start MIT's programs",
    };
    (!host.services.are_controlled()).then(|| format!("now run `{daemon}`, and {kdc}"))
}
