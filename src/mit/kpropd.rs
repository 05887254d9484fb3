use std::ffi::OsString;
use std::fs::File;
use std::io::{BufRead, BufReader};
use std::os::unix::fs::FileTypeExt;
use std::os::unix::process::CommandExt;
use std::path::PathBuf;
use std::process::{Command, Stdio};
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use kreplica_kpropd::mit::settings;
use kreplica_kpropd::{Config, Daemon, Lifetime, MitUpstream, Pushes, Settings, Upstream};
use kreplica_lockout::Seconds;

use crate::commands::Downstream;
use crate::database::Database;
use crate::report::say;
use crate::supervision;

/// Set in the copy of this program that goes on in the background.
const BACKGROUND: &str = "KREPLICA_KPROPD_BACKGROUND";

/// Run a replica of a stock MIT primary, as MIT's kpropd does
///
/// It loads the dumps that kprop pushes into the store. With iprop_enable in kdc.conf, it also polls
/// the primary's kadmind for changes, and SIGUSR1 makes it poll at once. Started by inetd, it takes
/// one push from standard input. It exits 1 on any failure.
#[derive(clap::Parser)]
#[command(name = "kpropd", version, args_override_self = true)]
#[command(after_help = "Examples:
  # Follow the stock primary, in the foreground
  kreplica kpropd -D
  # Also pass the changes on to a kreplica replica
  kreplica kpropd --tls tls/kdc2.example.com --listen 0.0.0.0:7540 --allow kdc3.example.com")]
pub struct Kpropd {
    /// The realm to replicate [default: the default realm]
    #[arg(short = 'r', long)]
    realm: Option<String>,
    /// The primary to poll for changes [default: the realm's admin_server]
    #[arg(short = 'A')]
    admin_server: Option<String>,
    /// Keep a copy of each pushed dump in this file
    #[arg(short = 'f')]
    file: Option<PathBuf>,
    /// The realm's database_name, which the names of the store's files start with [default: from kdc.conf]
    #[arg(short = 'F', long)]
    database: Option<PathBuf>,
    /// MIT's path of kdb5_util. It is ignored, because dumps go straight into the store
    #[arg(short = 'p')]
    kdb5_util: Option<PathBuf>,
    /// The port to listen on for pushes
    #[arg(short = 'P', default_value = "krb5_prop", value_parser = super::port)]
    port: u16,
    /// The keytab with this host's host/ and kiprop/ keys [default: the system's]
    #[arg(short = 's')]
    srvtab: Option<OsString>,
    /// The ACL of the principals that may push dumps to this host [default: kpropd.acl beside kdc.conf]
    #[arg(short = 'a')]
    acl_file: Option<PathBuf>,
    /// Stay in the foreground, and log to standard error
    #[arg(short = 'D', short_alias = 'd')]
    foreground: bool,
    /// MIT's flag for running without inetd. It is ignored, because inetd is detected
    #[arg(short = 'S')]
    standalone: bool,
    /// Exit after one push. With iprop, exit once the store is up to date
    #[arg(short = 't')]
    once: bool,
    /// An argument for the database. The only one is dbname=PATH, which is the same as -F
    #[arg(short = 'x', value_name = "DB_ARG")]
    database_arguments: Vec<OsString>,
    /// Write the daemon's process id to this file
    #[arg(long)]
    pid_file: Option<PathBuf>,
    /// The principal to poll the primary as [default: this host's kiprop/ key in the keytab]
    #[arg(long, value_name = "NAME")]
    iprop_principal: Option<String>,
    /// Check pushes for replays in this version 1 replay cache [default: the system's file2 cache]
    #[arg(long, value_name = "FILE")]
    rcache_v1: Option<PathBuf>,
    /// Without iprop, status reports a problem once the last push is older than this. 0 is no limit
    #[arg(long, value_name = "TIME", default_value = "25h")]
    max_push_age: Seconds,
    #[command(flatten)]
    downstream: Downstream,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Mode {
    Foreground,
    Background,
    Inetd,
}

impl Kpropd {
    pub fn run(self) -> Result<()> {
        // Only a TCP socket means inetd. A service manager may leave another kind there.
        let is_socket =
            std::fs::metadata("/dev/stdin").is_ok_and(|input| input.file_type().is_socket());
        let mode = if is_socket && standard_input_is_tcp() {
            detach_output()?;
            Mode::Inetd
        } else if self.foreground {
            Mode::Foreground
        } else if std::env::var_os(BACKGROUND).is_some() {
            rustix::process::setsid()?;
            Mode::Background
        } else {
            return start_in_background();
        };
        if mode == Mode::Foreground {
            crate::logging::activity();
            return supervision::run(|announce| self.serve(mode, announce));
        }
        crate::logging::syslog("kpropd");
        self.serve(mode, &|| {}).inspect_err(|error| tracing::error!("{error:#}"))
    }

    fn serve(self, mode: Mode, announce: &dyn Fn()) -> Result<()> {
        let pid_file = self.pid_file.clone().filter(|_| mode != Mode::Inetd);
        let outcome = Daemon::start(self.config(mode)?)?.run_until_signalled(
            || {
                if let Some(path) = &pid_file {
                    std::fs::write(path, format!("{}\n", std::process::id()))
                        .with_context(|| path.display().to_string())?;
                }
                say!("ready")?;
                announce();
                if mode == Mode::Background { detach_output() } else { Ok(()) }
            },
            Settings::Fixed,
        );
        pid_file.map(std::fs::remove_file);
        outcome
    }

    fn config(self, mode: Mode) -> Result<Config> {
        let mut database = Database { name: self.database, realm: self.realm };
        self.database_arguments.iter().try_for_each(|argument| database.take_argument(argument))?;
        let upstream = database.with_config(|config| {
            for warning in settings::ignored_switch(config)?
                .into_iter()
                .chain(settings::ignored_times(config)?)
            {
                tracing::warn!("{warning}");
            }
            let primary = settings::admin_server(config, self.admin_server.as_deref())?;
            let mut iprop = settings::iprop_upstream(config, primary.as_deref())?;
            if let Some(iprop) = &mut iprop {
                iprop.principal.clone_from(&self.iprop_principal);
            }
            Ok(MitUpstream {
                realm: config.realm().into(),
                primary,
                keytab: self.srvtab,
                acl: self.acl_file.unwrap_or_else(|| settings::kdc_file("kpropd.acl")),
                pushes: if mode == Mode::Inetd { Pushes::Inetd } else { Pushes::Port(self.port) },
                copy: self.file,
                rcache_v1: self.rcache_v1,
                lifetime: if self.once { Lifetime::Once } else { Lifetime::UntilStopped },
                iprop,
                max_push_age: Some(Duration::from_secs(self.max_push_age.0.into()))
                    .filter(|age| !age.is_zero()),
            })
        })?;
        self.downstream.config(&database, Some(Upstream::Mit(upstream)))
    }
}

fn standard_input_is_tcp() -> bool {
    use std::os::fd::AsFd;
    let socket = std::io::stdin().as_fd().try_clone_to_owned().map(std::net::TcpStream::from);
    socket.is_ok_and(|socket| socket.peer_addr().is_ok())
}

/// Runs this command again, and returns once that copy is serving or has failed.
fn start_in_background() -> Result<()> {
    let mut arguments = std::env::args_os();
    let mut command = Command::new(std::env::current_exe()?);
    command.arg0(arguments.next().unwrap_or_default()).args(arguments).env(BACKGROUND, "1");
    let mut child = command.stdin(Stdio::null()).stdout(Stdio::piped()).spawn()?;
    let said =
        child.stdout.take().and_then(|output| BufReader::new(output).lines().next()).transpose()?;
    ensure!(said.is_some() || child.wait()?.success(), "the daemon did not start");
    Ok(())
}

fn detach_output() -> Result<()> {
    let nowhere = File::options().write(true).open("/dev/null")?;
    rustix::stdio::dup2_stdout(&nowhere)?;
    Ok(rustix::stdio::dup2_stderr(&nowhere)?)
}
