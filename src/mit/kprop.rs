use std::ffi::OsString;
use std::fs::File;
use std::io::{Read, Write};
use std::os::unix::fs::{MetadataExt, OpenOptionsExt};
use std::path::PathBuf;

use anyhow::{Context as _, Result, ensure};
use kreplica_iprop::mit::kprop::BLOCK_BYTES;
use kreplica_kpropd::mit::Push;
use kreplica_krb5::{Context, KdcConfig, Keytab};

use crate::report::{self, say};

/// Push a dump to a replica's kpropd, as MIT's kprop does
///
/// The replica may run MIT's kpropd or kreplica's. The dump needs the FILE.dump_ok that a dump
/// command writes beside it. It exits 1 on any failure.
#[derive(clap::Parser)]
#[command(name = "kprop", version, args_override_self = true)]
#[command(after_help = "Examples:
  # Dump the store, and push the dump to a replica
  kreplica dump realm.dump
  kreplica kprop -f realm.dump kdc2.example.com")]
pub struct Kprop {
    /// The realm of the dump [default: the default realm]
    #[arg(short = 'r')]
    realm: Option<String>,
    /// The dump to push [default: replica_datatrans beside the database]
    #[arg(short = 'f')]
    file: Option<PathBuf>,
    /// Print how many bytes have been sent, as the push goes on
    #[arg(short = 'd')]
    debug: bool,
    /// The port of the replica's kpropd
    #[arg(short = 'P', default_value = "krb5_prop", value_parser = super::port)]
    port: u16,
    /// The keytab with this host's host/ key [default: the system's]
    #[arg(short = 's')]
    keytab: Option<OsString>,
    /// The host to push the dump to
    replica_host: String,
}

impl Kprop {
    pub fn run(self) -> Result<()> {
        let context = Context::new(self.realm.as_deref())?;
        let host = &self.replica_host;
        let path = match self.file {
            Some(path) => path,
            None => KdcConfig::of(&context)?
                .database_name()
                .context("give the dump with -f")?
                .with_file_name("replica_datatrans"),
        };
        let mut dump =
            File::open(&path).with_context(|| format!("cannot read {}", path.display()))?;
        let metadata = dump.metadata()?;
        let marker = path.with_added_extension("dump_ok");
        let marked = marker.metadata().with_context(|| {
            format!("{} is not known to be whole: {}", path.display(), marker.display())
        })?;
        ensure!(
            metadata.mtime() <= marked.mtime(),
            "'{}' more recent than '{}'.",
            path.display(),
            marker.display()
        );

        let keytab = Keytab::open(&context, self.keytab.as_deref())?;
        let mut push = Push::start(&context, &keytab, host, self.port, metadata.len())?;
        let mut block = vec![0; BLOCK_BYTES];
        while let count @ 1.. = dump.read(&mut block)? {
            push.write_all(&block[..count])?;
            if self.debug {
                say!("{} bytes sent.", push.sent())?;
            }
        }
        push.finish()?;

        let stamp = path.with_added_extension(format!("{host}.last_prop"));
        let stamped =
            File::options().write(true).create(true).truncate(true).mode(0o600).open(&stamp);
        if let Err(error) = stamped.and_then(|mut file| file.write_all(&[0])) {
            report::warn(format_args!("cannot write {}: {error}", stamp.display()));
        }
        Ok(say!("Database propagation to {host}: SUCCEEDED")?)
    }
}
