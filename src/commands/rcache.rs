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

/// Show, store to or expunge a replay cache
///
/// A file whose name ends in .rcache2, or whose contents show it, is a file2 cache. A new file is
/// otherwise a version 1 cache. Times are seconds since 1970.
#[derive(clap::Args)]
pub struct Rcache {
    #[command(subcommand)]
    action: Action,
    /// The file's format, which is needed to change a file that is not recognised
    #[arg(long, global = true, value_parser = ["version1", "file2"])]
    format: Option<String>,
}

#[derive(clap::Subcommand)]
enum Action {
    /// Print the entries; exit 1 if the file is damaged
    Show {
        /// Print one JSON object
        #[arg(long)]
        json: bool,
        file: PathBuf,
    },
    /// Remember an authenticator; exit 1 if it must be refused
    Store(Store),
    /// Drop the entries that have expired
    Expunge {
        file: PathBuf,
        /// The present time [default: the clock's]
        #[arg(long, value_name = "T")]
        now: Option<u32>,
    },
}

#[derive(clap::Args)]
struct Store {
    /// The cache, which is made if it is absent
    file: PathBuf,
    /// The client's full name
    #[arg(long, value_name = "C")]
    client: OsString,
    /// The server's full name
    #[arg(long, value_name = "S")]
    server: OsString,
    /// The authenticator's time
    #[arg(long, value_name = "T")]
    time: u32,
    /// Its microseconds
    #[arg(long, value_name = "U", value_parser = clap::value_parser!(u32).range(..1_000_000))]
    usec: u32,
    /// The encrypted authenticator; without it, requests are compared by name and time alone
    #[arg(long, value_name = "HEX")]
    ciphertext: Option<String>,
    /// How a version 1 cache digests the ciphertext
    #[arg(long, default_value = "sha256", value_parser = ["md5", "sha256"])]
    hash: String,
    /// The length of the checksum that ends the ciphertext, for a file2 cache
    #[arg(long, value_name = "N", default_value_t = 12)]
    checksum_bytes: usize,
    /// The present time [default: the clock's]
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
