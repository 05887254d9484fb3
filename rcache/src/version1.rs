//! The file of MIT 1.17 and before. Records are appended, and found through an index in memory
//! that each operation brings up to date with what other processes have added.

use std::collections::{BTreeMap, HashMap, HashSet};
use std::fs::File;
use std::io::{self, BufReader, Seek, SeekFrom};
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::Path;

use kreplica_dump::Timestamp;
use siphasher::sip128::{Hasher128, SipHasher13};

use crate::file2::latest_plausible;
use crate::locked::{Locked, replace};
use crate::records::{End, HEADER_BYTES, Header, Order, Record};
use crate::{Authenticator, Contents, Entry, Format, Hash};

/// Our own extension: the cache has lost track until the record's time. Others keep it for a
/// lifespan after that, and pass over it.
const LOST_TRACK: &[u8] = b"LOST-TRACK:1";
/// Fewer expired records than this are not worth a rewrite.
const TOLERATED_EXPIRED: u64 = 64;

pub(crate) struct Index {
    /// Kept open so that its inode number cannot come to mean another file.
    file: File,
    pub header: Header,
    /// The end of the last whole record.
    end: u64,
    pub lost_until: Option<Timestamp>,
    /// How many records there are of each time, and in all.
    times: BTreeMap<Timestamp, u64>,
    records: u64,
    /// The index holds keyed digests of names and times, so that a million entries take little
    /// memory.
    hasher: SipHasher13,
    tuples: HashMap<u128, Tuple>,
    hashes: HashSet<u128>,
}

/// How many records there are of one client, server, time and microsecond.
#[derive(Clone, Copy, Default)]
struct Tuple {
    plain: u32,
    /// How many have a hash, for each kind of hash.
    hashed: [u32; 2],
}

impl Index {
    /// Reads the header. With `lifespan`, a file that has none yet is given one.
    pub fn new(locked: &Locked, lifespan: Option<u32>) -> io::Result<Result<Self, End>> {
        let mut start = [0; 10];
        let length = locked.file.read_at(&mut start, 0)?;
        let header = match (Header::decode(&start[..length]), lifespan) {
            (Ok(header), _) => header,
            (Err(End::Torn), Some(lifespan)) => {
                let header = Header { order: Order::HOST, lifespan };
                locked.file.write_all_at(&header.encode(), 0).map(|()| header)?
            }
            (Err(end), _) => return Ok(Err(end)),
        };
        Ok(Ok(Self {
            file: locked.file.try_clone()?,
            header,
            end: HEADER_BYTES,
            lost_until: None,
            times: BTreeMap::new(),
            records: 0,
            hasher: SipHasher13::new_with_key(&crate::file2::random_seed()?),
            tuples: HashMap::new(),
            hashes: HashSet::new(),
        }))
    }

    pub fn is_of(&self, locked: &Locked) -> bool {
        self.file.metadata().is_ok_and(|metadata| metadata.ino() == locked.metadata.ino())
    }

    /// Takes in the records that were added since the last call, and any change of lifespan.
    pub fn catch_up(&mut self, locked: &Locked) -> io::Result<End> {
        let mut start = [0; HEADER_BYTES as usize];
        let read = locked.file.read_at(&mut start, 0)?;
        let Some(header) = self.header.reread(&start[..read]) else { return Ok(End::Damaged) };
        self.header = header;
        let length = locked.file.metadata()?.len();
        if length <= self.end {
            return Ok(if length == self.end { End::Clean } else { End::Damaged });
        }
        scan(&locked.file, self.header.order, self.end, |record| {
            self.add(&record);
            Ok(())
        })
    }

    /// Whether the lifespan, or the end of a refusal, is too long to be true.
    pub fn is_implausible(&self, skew: Option<u32>, now: Timestamp) -> bool {
        let latest = latest_plausible(now, self.header.lifespan.max(skew.unwrap_or(0)));
        !self.header.is_plausible(skew) || self.lost_until > Some(latest)
    }

    /// Makes every process that shares the file keep its entries for at least this long.
    pub fn raise_lifespan(&mut self, locked: &Locked, lifespan: u32) -> io::Result<()> {
        if lifespan <= self.header.lifespan {
            return Ok(());
        }
        self.header.lifespan = lifespan;
        locked.file.write_all_at(&self.header.encode(), 0)
    }

    pub fn drop_torn_record(&self, locked: &Locked) -> io::Result<()> {
        locked.file.set_len(self.end)
    }

    /// Whether the authenticator is a replay. It is if a record has the same client, server, time
    /// and microsecond, unless all such records have a hash of the same kind as `hash`, and none
    /// equals it.
    pub fn has_seen(&self, authenticator: &Authenticator<'_>, hash: Option<&Hash>) -> bool {
        let Authenticator { client, server, time, microseconds, .. } = *authenticator;
        let key = self.digest((client, server, time, microseconds));
        let Some(tuple) = self.tuples.get(&key) else { return false };
        hash.is_none_or(|hash| {
            let alike = tuple.hashed[hash.kind as usize];
            // Each record with a hash is stored together with a plain copy, so only the plain
            // records beyond that number are without a hash.
            alike != tuple.hashed.iter().sum::<u32>()
                || tuple.plain > alike
                || self.hashes.contains(&self.digest((key, hash)))
        })
    }

    pub fn append(
        &mut self,
        locked: &Locked,
        authenticator: &Authenticator<'_>,
        hash: Option<&Hash>,
    ) -> io::Result<()> {
        let Authenticator { client, server, time, microseconds, .. } = *authenticator;
        let plain = Record { first: client.into(), second: server.into(), microseconds, time };
        let records: Vec<_> =
            hash.map(|hash| plain.with_hash(hash)).into_iter().chain([plain]).collect();
        let bytes: Vec<_> =
            records.iter().flat_map(|record| record.encode(self.header.order)).collect();
        locked.file.write_all_at(&bytes, self.end)?;
        records.iter().for_each(|record| self.add(record));
        Ok(())
    }

    /// True once most records are from before `oldest`, so that a rewrite's cost is spread thin.
    pub fn is_worth_expunging(&self, oldest: Timestamp) -> bool {
        let expired: u64 = self.times.range(..oldest).map(|(_, count)| count).sum();
        expired > TOLERATED_EXPIRED.max(self.records / 2)
    }

    /// Lists the entries. An extension record and its plain copy count as one entry.
    pub fn contents(
        mut self,
        locked: &Locked,
        skew: Option<u32>,
        now: Timestamp,
    ) -> io::Result<Contents> {
        let end = self.catch_up(locked)?;
        let mut entries = Vec::new();
        scan(&locked.file, self.header.order, HEADER_BYTES, |record| {
            let Record { time, microseconds, .. } = record;
            let Some((client, server, hash)) = record.names_and_hash() else {
                entries.push(Entry::Extension { text: record.second, time });
                return Ok(());
            };
            let key = self.digest((client, server, time, microseconds));
            let twins = self
                .tuples
                .get_mut(&key)
                .and_then(|tuple| tuple.hashed.iter_mut().find(|count| **count > 0));
            match twins.filter(|_| hash.is_none()) {
                Some(twins) => *twins -= 1,
                None => entries.push(Entry::Named {
                    client: client.into(),
                    server: server.into(),
                    time,
                    microseconds,
                    hash,
                }),
            }
            Ok(())
        })?;
        let is_damaged = end == End::Damaged || self.is_implausible(skew, now);
        Ok(Contents {
            format: Format::Version1,
            lifespan: Some(self.header.lifespan),
            entries,
            is_damaged,
            lost_until: self.lost_until,
        })
    }

    fn add(&mut self, record: &Record) {
        self.end += record.size();
        self.records += 1;
        *self.times.entry(record.time).or_default() += 1;
        let Some((client, server, hash)) = record.names_and_hash() else {
            self.lost_until =
                self.lost_until.max((record.second == LOST_TRACK).then_some(record.time));
            return;
        };
        let key = self.digest((client, server, record.time, record.microseconds));
        self.hashes.extend(hash.as_ref().map(|hash| self.digest((key, hash))));
        let tuple = self.tuples.entry(key).or_default();
        match hash {
            Some(hash) => tuple.hashed[hash.kind as usize] += 1,
            None => tuple.plain += 1,
        }
    }

    fn digest(&self, value: impl std::hash::Hash) -> u128 {
        let mut hasher = self.hasher;
        value.hash(&mut hasher);
        hasher.finish128().as_u128()
    }
}

/// Replaces the file, atomically, with its records from `oldest` on, and perhaps a note that it
/// has lost track. Gives how many records it dropped.
pub(crate) fn rewrite(
    path: &Path,
    locked: &Locked,
    header: Header,
    oldest: Timestamp,
    lost_until: Option<Timestamp>,
) -> io::Result<u64> {
    let mut dropped = 0;
    replace(path, |output| {
        output.write_all(&header.encode())?;
        scan(&locked.file, header.order, HEADER_BYTES, |record| {
            dropped += u64::from(record.time < oldest);
            let is_old_note = record.first.is_empty() && record.second == LOST_TRACK;
            if record.time < oldest || (is_old_note && lost_until.is_some()) {
                Ok(())
            } else {
                output.write_all(&record.encode(header.order))
            }
        })?;
        if let Some(time) = lost_until {
            output.write_all(
                &Record { first: Vec::new(), second: LOST_TRACK.into(), microseconds: 0, time }
                    .encode(header.order),
            )?;
        }
        Ok(())
    })?;
    Ok(dropped)
}

fn scan(
    mut file: &File,
    order: Order,
    start: u64,
    mut visit: impl FnMut(Record) -> io::Result<()>,
) -> io::Result<End> {
    file.seek(SeekFrom::Start(start))?;
    let mut input = BufReader::with_capacity(64 << 10, file);
    loop {
        match Record::read(&mut input, order)? {
            Ok(record) => visit(record)?,
            Err(end) => return Ok(end),
        }
    }
}
