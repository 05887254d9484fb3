//! The file of MIT 1.18 and later: a seed, then hash tables of growing size.
//!
//! A slot is a 12-byte tag and the big-endian time from which its lifespan runs. A tag has two
//! neighbouring slots in each table, and a search ends at the first that was never written.

use std::io::{self, BufReader, Read, Seek};
use std::os::unix::fs::FileExt;

use kreplica_dump::Timestamp;
use siphasher::sip::SipHasher24;

use crate::locked::Locked;
use crate::{Contents, Entry, Format};

pub(crate) type Tag = [u8; 12];

const SLOT_BYTES: u64 = 16;
const SEED_BYTES: u64 = 16;
const FIRST_TABLE_SLOTS: u64 = 1023;
const MAX_FILE_BYTES: u64 = i32::MAX as u64;
/// Our own tag: the cache has lost track until the slot's time. To MIT it is any other entry.
const LOST_TRACK: Tag = *b"LOST-TRACK:1";
/// No clock is ever put back by this many seconds, so a time further in the future shows damage.
const MAX_FUTURE: u32 = 366 * 86_400;
/// A time that frees a slot, yet does not end a search as zero would.
const LONG_EXPIRED: u32 = 1;
/// How much of each end of a file is looked at to recognise it.
const SAMPLE_BYTES: u64 = 64 << 10;

/// The tables of a locked file, at one moment.
pub(crate) struct Tables<'a> {
    locked: &'a Locked,
    pub seed: [u8; 16],
    now: Timestamp,
    lifespan: u32,
}

/// Where a search for a tag ended.
pub(crate) struct Place {
    /// The slot that has the tag, or else the first that can take it.
    offset: u64,
    /// The tag's time, if it is there.
    pub held: Option<Timestamp>,
    pub met_damage: bool,
}

impl<'a> Tables<'a> {
    /// Gives a seed to a file that lacks a whole one.
    pub fn open(locked: &'a Locked, now: Timestamp, lifespan: u32) -> io::Result<Self> {
        let has_seed = locked.file.metadata()?.len() >= SEED_BYTES;
        let seed = if has_seed { read_seed(locked)? } else { new_seed(locked)? };
        Ok(Self { locked, seed, now, lifespan })
    }

    pub fn find_note(&self) -> io::Result<Place> {
        self.find(LOST_TRACK)
    }

    pub fn find(&self, tag: Tag) -> io::Result<Place> {
        let mut vacant = None;
        let mut met_damage = false;
        for offset in offsets(self.seed, tag) {
            // What lies past the end of the file, a torn slot included, was never written.
            let mut pair = [[0; SLOT_BYTES as usize]; 2];
            let whole =
                self.locked.file.read_at(pair.as_flattened_mut(), offset)? / SLOT_BYTES as usize;
            pair[whole..].fill([0; SLOT_BYTES as usize]);
            let pair = pair.each_ref().map(decode);
            for (offset, (held, time)) in [offset, offset + SLOT_BYTES].into_iter().zip(pair) {
                let is_noise = time > latest_plausible(self.now, self.lifespan);
                let has_expired = self.now.0 > time.0.saturating_add(self.lifespan);
                met_damage |= is_noise;
                if time != Timestamp::NEVER && held == tag {
                    return Ok(Place { offset, held: Some(time), met_damage });
                } else if time == Timestamp::NEVER || is_noise || has_expired {
                    vacant.get_or_insert(offset);
                }
            }
            if let Some(offset) =
                vacant.filter(|_| pair.iter().any(|slot| slot.1 == Timestamp::NEVER))
            {
                return Ok(Place { offset, held: None, met_damage });
            }
        }
        Err(io::Error::other("it has reached the format's limit of 2 GiB"))
    }

    pub fn put(&self, place: &Place, tag: Tag, time: Timestamp) -> io::Result<()> {
        self.locked.file.write_all_at(&encode(tag, time), place.offset)
    }

    /// Notes that the cache has lost track, and frees the damaged slots. The file is changed in
    /// place and keeps its other entries, because MIT's programs ignore the note, and do not notice
    /// that a file was replaced once they have locked it.
    pub fn lose_track(&self, until: Timestamp) -> io::Result<()> {
        // The note reaches the disk first, so a crash cannot leave a cache that looks sound.
        self.put(&self.find_note()?, LOST_TRACK, until)?;
        self.locked.file.sync_data()?;
        scan(self.locked, |offset, tag, time| {
            if time <= latest_plausible(self.now, self.lifespan) {
                return Ok(());
            }
            self.locked.file.write_all_at(&encode(tag, Timestamp(LONG_EXPIRED)), offset)
        })
    }
}

/// The latest time that a sound entry or note can have.
pub(crate) fn latest_plausible(now: Timestamp, lifespan: u32) -> Timestamp {
    Timestamp(now.0.saturating_add(lifespan).saturating_add(MAX_FUTURE))
}

pub(crate) fn has_torn_seed(locked: &Locked) -> bool {
    (1..SEED_BYTES).contains(&locked.metadata.len())
}

pub(crate) fn contents(locked: &Locked, now: Timestamp, lifespan: u32) -> io::Result<Contents> {
    let mut contents = Contents {
        format: Format::File2,
        lifespan: None,
        entries: Vec::new(),
        is_damaged: has_torn_seed(locked),
        lost_until: None,
    };
    scan(locked, |_, tag, time| {
        contents.is_damaged |= time > latest_plausible(now, lifespan);
        match tag {
            LOST_TRACK => contents.lost_until = contents.lost_until.max(Some(time)),
            tag => contents.entries.push(Entry::Tag { tag, time }),
        }
        Ok(())
    })?;
    Ok(contents)
}

/// Whether a file without a telling name is in this format, which has no magic number. Its last
/// table is mostly empty and, unlike in other files with runs of zeros, every tag has a time.
pub(crate) fn resembles(locked: &Locked) -> io::Result<bool> {
    let end = locked.metadata.len() / SLOT_BYTES * SLOT_BYTES;
    let length = end.saturating_sub(SEED_BYTES).min(SAMPLE_BYTES);
    let mut sample = vec![0; 2 * length as usize];
    let (head, tail) = sample.split_at_mut(length as usize);
    locked.file.read_exact_at(head, SEED_BYTES)?;
    locked.file.read_exact_at(tail, end - length)?;
    let slots = sample.as_chunks().0;
    let is_slot = |slot| slot == &[0; 16] || decode(slot).1 != Timestamp::NEVER;
    Ok(slots.contains(&[0; 16]) && slots.iter().all(is_slot) && read_seed(locked)? != [0; 16])
}

/// Visits each whole slot that was ever written, with its offset.
fn scan(
    locked: &Locked,
    mut visit: impl FnMut(u64, Tag, Timestamp) -> io::Result<()>,
) -> io::Result<()> {
    let mut input = BufReader::new(&locked.file);
    let mut slot = [0; SLOT_BYTES as usize];
    input.seek(io::SeekFrom::Start(SEED_BYTES))?;
    for index in 1..locked.file.metadata()?.len() / SLOT_BYTES {
        input.read_exact(&mut slot)?;
        let (tag, time) = decode(&slot);
        if time != Timestamp::NEVER {
            visit(index * SLOT_BYTES, tag, time)?;
        }
    }
    Ok(())
}

/// Where a tag's first slot is in each table.
fn offsets(mut seed: [u8; 16], tag: Tag) -> impl Iterator<Item = u64> {
    let next = |&(start, slots): &(u64, u64)| {
        Some((start + slots * SLOT_BYTES, slots.next_power_of_two() * 2))
    };
    let tables = std::iter::successors(Some((SEED_BYTES, FIRST_TABLE_SLOTS)), next);
    tables.take_while(|(start, slots)| start + slots * SLOT_BYTES <= MAX_FILE_BYTES).map(
        move |(start, slots)| {
            let index = SipHasher24::new_with_key(&seed).hash(&tag) % slots;
            seed[0] = seed[0].wrapping_add(1);
            start + index * SLOT_BYTES
        },
    )
}

fn decode(slot: &[u8; SLOT_BYTES as usize]) -> (Tag, Timestamp) {
    let [tag @ .., a, b, c, d] = *slot;
    (tag, Timestamp(u32::from_be_bytes([a, b, c, d])))
}

fn encode(tag: Tag, time: Timestamp) -> Vec<u8> {
    // A time of zero would mark the slot as never written.
    [&tag[..], &time.0.max(1).to_be_bytes()].concat()
}

fn read_seed(locked: &Locked) -> io::Result<[u8; 16]> {
    let mut seed = [0; 16];
    locked.file.read_exact_at(&mut seed, 0).map(|()| seed)
}

fn new_seed(locked: &Locked) -> io::Result<[u8; 16]> {
    let seed = random_seed()?;
    locked.file.write_all_at(&seed, 0).map(|()| seed)
}

pub(crate) fn random_seed() -> io::Result<[u8; 16]> {
    let mut seed = [0; 16];
    getrandom::fill(&mut seed).map_err(|error| io::Error::other(error.to_string()))?;
    Ok(seed)
}
