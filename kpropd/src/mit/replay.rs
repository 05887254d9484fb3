//! The replay cache that kprop's authenticators are checked against.

use std::path::PathBuf;

use anyhow::{Context as _, Result, bail, ensure};
use kreplica_dump::Timestamp;
use kreplica_krb5::{Authenticated, Context};
use kreplica_rcache::{Authenticator, Cache, Ciphertext, Durability, Format, HashKind, Verdict};
use parking_lot::Mutex;

/// `None` where the system's settings turn the cache off.
pub(super) struct Replays(Option<Mutex<Cache>>);

impl Replays {
    /// A version 1 file, or else the file that MIT's programs on this host use.
    pub fn new(context: &Context, version1: Option<PathBuf>) -> Result<Self> {
        let chosen = match version1 {
            Some(path) => Some((path, Format::Version1)),
            None => system_file(context)?.map(|path| (path, Format::File2)),
        };
        if chosen.is_none() {
            tracing::warn!(
                "the replay cache is `none:`, so replayed authenticators are not refused"
            );
        }
        Ok(Self(
            chosen.map(|(path, format)| {
                Mutex::new(Cache::new(path, format, None, Durability::Synced))
            }),
        ))
    }

    /// `context` is the one that accepted the request, so the cache has the skew that it allowed.
    pub fn check(&self, context: &Context, proof: &Authenticated) -> Result<()> {
        let Some(cache) = &self.0 else { return Ok(()) };
        let ciphertext = Ciphertext {
            bytes: &proof.ciphertext,
            checksum_bytes: proof.checksum_bytes,
            hash: HashKind::Sha256,
        };
        let authenticator = Authenticator {
            client: proof.client.as_bytes(),
            server: proof.server.as_bytes(),
            time: proof.time,
            microseconds: proof.microseconds,
            ciphertext: Some(ciphertext),
        };
        let mut cache = cache.lock();
        cache.set_skew(context.clock_skew()?);
        match cache.store(&authenticator, Timestamp::now())? {
            Verdict::Fresh => Ok(()),
            Verdict::Replay => bail!("the request of {} is a replay", proof.client),
            Verdict::LostTrack { until } => bail!(
                "the replay cache was damaged and has lost track, so it refuses everything until {until}, and then any request dated up to that time"
            ),
        }
    }
}

/// Looks where libkrb5 does, in its order.
fn system_file(context: &Context) -> Result<Option<PathBuf>> {
    let variable = |name| std::env::var(name).ok();
    let user = rustix::process::geteuid().as_raw();
    let name = match variable("KRB5RCACHENAME")
        .or(variable("KRB5RCACHETYPE").map(|kind| kind + ":"))
    {
        Some(name) => name,
        None => {
            let setting = context.settings(&["libdefaults", "default_rcache_name"])?;
            let name = setting
                .first()
                .map_or("dfl:".into(), |name| String::from_utf8_lossy(name).into_owned());
            let name = name
                .replace("%{euid}", &user.to_string())
                .replace("%{uid}", &rustix::process::getuid().as_raw().to_string());
            let name = name.replace("%{TEMP}", &variable("TMPDIR").unwrap_or("/tmp".into()));
            ensure!(
                !name.contains("%{"),
                "default_rcache_name has a parameter that kreplica does not expand; set KRB5RCACHENAME"
            );
            name
        }
    };
    let unknown = || format!("the replay cache {name:?} is not `dfl:`, `file2:PATH` or `none:`");
    Ok(match name.split_once(':').with_context(unknown)? {
        ("dfl", _) => {
            let folder = std::env::var_os("KRB5RCACHEDIR")
                .or(std::env::var_os("TMPDIR"))
                .unwrap_or("/var/tmp".into());
            Some(PathBuf::from(folder).join(format!("krb5_{user}.rcache2")))
        }
        ("file2", path) if !path.is_empty() => Some(path.into()),
        ("none", _) => None,
        _ => bail!(unknown()),
    })
}
