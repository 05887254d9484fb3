use std::ffi::OsString;
use std::io::{BufWriter, Write};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use kreplica_dump::{Escaped, Timestamp};
use kreplica_rcache::{
    Authenticator, Cache, Ciphertext, Contents, Durability, Entry, Format, HashKind, Verdict,
};
use serde_json::json;

use crate::report::{self, Outcome, say};

/// Show a replay cache, add an entry to it, or clean it
///
/// There are two formats: file2, from MIT 1.18 on, and the older version 1. A file whose name ends in
/// .rcache2 is taken as file2, and any other new file as version 1. Other files are known by their
/// contents. Times are seconds since 1970.
#[derive(clap::Args)]
#[command(after_help = "Examples:
  # List the entries of root's default cache
  kreplica rcache show /var/tmp/krb5_0.rcache2")]
pub struct Rcache {
    #[command(subcommand)]
    action: Action,
    /// The cache's format. It must be given to change a file whose format is not recognised
    #[arg(long, global = true, value_parser = ["version1", "file2"])]
    format: Option<String>,
}

#[derive(clap::Subcommand)]
enum Action {
    /// Print a replay cache's entries, and exit 1 if the cache is damaged
    #[command(after_help = "Examples:
  # List the entries of root's default cache
  kreplica rcache show /var/tmp/krb5_0.rcache2")]
    Show {
        /// Print the cache as one JSON object
        #[arg(long)]
        json: bool,
        /// The replay cache to show
        file: PathBuf,
    },
    /// Add an authenticator to a replay cache, and exit 1 if it is a replay or is refused
    #[command(after_help = "Examples:
  # Add an authenticator. A second run prints `replay`
  kreplica rcache store cache --client a@A.ORG --server b@A.ORG --time $(date +%s) --usec 0")]
    Store(Store),
    /// Drop a replay cache's expired entries, and repair any damage
    #[command(after_help = "Examples:
  # Clean root's default cache
  kreplica rcache expunge /var/tmp/krb5_0.rcache2")]
    Expunge {
        /// The replay cache to clean
        file: PathBuf,
        /// The present time, in seconds since 1970 [default: the system's clock]
        #[arg(long, value_name = "T")]
        now: Option<u32>,
    },
}

#[derive(clap::Args)]
struct Store {
    /// The replay cache, which is created if it does not exist
    file: PathBuf,
    /// The client's principal name, with its realm
    #[arg(long, value_name = "C")]
    client: OsString,
    /// The server's principal name, with its realm
    #[arg(long, value_name = "S")]
    server: OsString,
    /// The authenticator's time, in seconds since 1970
    #[arg(long, value_name = "T")]
    time: u32,
    /// The microseconds of the authenticator's time
    #[arg(long, value_name = "U", value_parser = clap::value_parser!(u32).range(..1_000_000))]
    usec: u32,
    /// The encrypted authenticator. If it is left out, requests are compared by names and time alone
    #[arg(long, value_name = "HEX")]
    ciphertext: Option<String>,
    /// The hash of --ciphertext that a version 1 cache stores
    #[arg(long, default_value = "sha256", value_parser = ["md5", "sha256"])]
    hash: String,
    /// The length of the checksum at the end of --ciphertext, for a file2 cache
    #[arg(long, value_name = "N", default_value_t = 12)]
    checksum_bytes: usize,
    /// The present time, in seconds since 1970 [default: the system's clock]
    #[arg(long, value_name = "T")]
    now: Option<u32>,
}

impl Rcache {
    pub fn run(self) -> Result<Outcome> {
        let format =
            self.format.map(|name| if name == "file2" { Format::File2 } else { Format::Version1 });
        match self.action {
            Action::Show { json, file } => {
                let format = known_format(&file, format)?.unwrap_or(Format::Version1);
                let contents = open(&file, Some(format))?.contents(Timestamp::now())?;
                let mut out = BufWriter::new(std::io::stdout().lock());
                if json { show_json(&contents, &mut out) } else { show(&contents, &mut out) }?;
                out.flush()?;
                if contents.is_damaged {
                    report::warn(format_args!(
                        "{} is damaged, or is not a replay cache",
                        file.display()
                    ));
                }
                Ok(Outcome::finding_if(contents.is_damaged))
            }
            Action::Store(store) => store.run(format),
            Action::Expunge { file, now } => {
                let (dropped, verdict) =
                    open(&file, format)?.expunge(now.map_or_else(Timestamp::now, Timestamp))?;
                say!("dropped {dropped} expired records")?;
                verdict.map_or(Ok(Outcome::Success), announce)
            }
        }
    }
}

impl Store {
    fn run(self, format: Option<Format>) -> Result<Outcome> {
        let bytes = self
            .ciphertext
            .map(const_hex::decode)
            .transpose()
            .context("--ciphertext is not hex")?;
        let hash = if self.hash == "md5" { HashKind::Md5 } else { HashKind::Sha256 };
        let authenticator = Authenticator {
            client: self.client.as_bytes(),
            server: self.server.as_bytes(),
            time: Timestamp(self.time),
            microseconds: self.usec,
            ciphertext: bytes.as_deref().map(|bytes| Ciphertext {
                bytes,
                checksum_bytes: self.checksum_bytes,
                hash,
            }),
        };
        announce(
            open(&self.file, format)?
                .store(&authenticator, self.now.map_or_else(Timestamp::now, Timestamp))?,
        )
    }
}

fn known_format(file: &Path, given: Option<Format>) -> Result<Option<Format>> {
    Ok(if given.is_some() { given } else { Format::of(file)? })
}

fn open(file: &Path, format: Option<Format>) -> Result<Cache> {
    let format = known_format(file, format)?.with_context(|| {
        format!(
            "{} does not look like a replay cache, so it is left alone; if it is a damaged one, give --format",
            file.display()
        )
    })?;
    let skew = kreplica_krb5::Context::new(None).and_then(|context| context.clock_skew());
    let skew = skew.inspect_err(|error| {
        report::warn(format_args!("the clock skew is unknown, so the default is used: {error}"));
    });
    Ok(Cache::new(file, format, skew.ok(), Durability::Synced))
}

fn announce(verdict: Verdict) -> Result<Outcome> {
    match verdict {
        Verdict::Fresh => say!("stored")?,
        Verdict::Replay => say!("replay")?,
        Verdict::LostTrack { until } => {
            say!("refused")?;
            report::warn(format_args!(
                "the cache was damaged and has lost track; it refuses everything until the clock skew has passed, at {until}, and then any request dated up to that time"
            ));
        }
    }
    Ok(Outcome::finding_if(verdict != Verdict::Fresh))
}

fn format_name(contents: &Contents) -> &'static str {
    match contents.format {
        Format::Version1 => "version1",
        Format::File2 => "file2",
    }
}

fn show(contents: &Contents, out: &mut impl Write) -> std::io::Result<()> {
    let lifespan =
        contents.lifespan.map(|seconds| format!(", lifespan {seconds} s")).unwrap_or_default();
    let lost =
        contents.lost_until.map(|time| format!(", lost track until {time}")).unwrap_or_default();
    writeln!(
        out,
        "{} cache, {} entries{lifespan}{lost}",
        format_name(contents),
        contents.entries.len()
    )?;
    contents.entries.iter().try_for_each(|entry| match entry {
        Entry::Named { client, server, time, microseconds, hash } => {
            let hash = hash.as_ref().map_or("no hash".into(), |hash| {
                format!("{} {}", hash.kind, Escaped(&hash.digest))
            });
            writeln!(
                out,
                "{time}\t{microseconds}\t{}\t{}\t{hash}",
                Escaped(client),
                Escaped(server)
            )
        }
        Entry::Extension { text, time } => writeln!(out, "{time}\textension\t{}", Escaped(text)),
        Entry::Tag { tag, time } => writeln!(out, "{time}\t{}", const_hex::encode(tag)),
    })
}

fn show_json(contents: &Contents, out: &mut impl Write) -> std::io::Result<()> {
    let text = |bytes: &[u8]| Escaped(bytes).to_string();
    let entry = |entry: &Entry| match entry {
        Entry::Named { client, server, time, microseconds, hash } => json!({
            "client": text(client),
            "server": text(server),
            "time": time.0,
            "usec": microseconds,
            "hash": hash.as_ref().map(|hash| hash.kind.to_string()),
            "digest": hash.as_ref().map(|hash| text(&hash.digest)),
        }),
        Entry::Extension { text: extension, time } => {
            json!({"extension": text(extension), "time": time.0})
        }
        Entry::Tag { tag, time } => json!({"tag": const_hex::encode(tag), "time": time.0}),
    };
    let object = json!({
        "format": format_name(contents),
        "lifespan": contents.lifespan,
        "damaged": contents.is_damaged,
        "lost_track_until": contents.lost_until.map(|time| time.0),
        "entries": contents.entries.iter().map(entry).collect::<Vec<_>>(),
    });
    writeln!(out, "{object:#}")
}
