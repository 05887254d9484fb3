//! The file of MIT 1.18 and later: a seed, then hash tables of growing size.
//!
//! A slot is a 12-byte tag and the big-endian time at which it was stored. A tag has two
//! neighbouring slots in each table, and a search ends at the first that was never written.

use std::io::{self, BufReader, Read};
use std::os::unix::fs::FileExt;

use kreplica_dump::Timestamp;
use siphasher::sip::SipHasher24;

use crate::locked::Locked;
use crate::{Contents, Entry, Format, Verdict};

pub(crate) type Tag = [u8; 12];

const SLOT_BYTES: u64 = 16;
const SEED_BYTES: u64 = 16;
const FIRST_TABLE_SLOTS: u64 = 1023;
const MAX_FILE_BYTES: u64 = i32::MAX as u64;
/// Our own tag: the cache lost track at the slot's time. To MIT it is any other entry.
const LOST_TRACK: Tag = *b"LOST-TRACK:1";
/// No clock is put back this far, so a later time is noise.
const MAX_FUTURE: u32 = 366 * 86_400;

enum Search {
    Found(Timestamp),
    /// The offset of the first slot that can take the tag.
    Vacant(u64),
    Damaged,
}

/// `None` if the file is damaged.
pub(crate) fn store(
    locked: &Locked,
    tag: Tag,
    now: Timestamp,
    lifespan: u32,
) -> io::Result<Option<Verdict>> {
    let seed = match locked.metadata.len() {
        0 => new_seed(locked)?,
        SEED_BYTES.. => read_seed(locked)?,
        _ => return Ok(None),
    };
    if let Search::Found(time) = search(locked, seed, LOST_TRACK, now, lifespan)?
        && let Some(verdict) = Verdict::after_loss(time, lifespan, now)
    {
        return Ok(Some(verdict));
    }
    Ok(match search(locked, seed, tag, now, lifespan)? {
        Search::Found(_) => Some(Verdict::Replay),
        Search::Vacant(offset) => {
            locked.file.write_all_at(&encode(tag, now), offset).map(|()| Some(Verdict::Fresh))?
        }
        Search::Damaged => None,
    })
}

/// Starts the file again, in place: MIT's programs do not look for a replacement once they have
/// the lock.
pub(crate) fn lose_track(locked: &Locked, now: Timestamp) -> io::Result<()> {
    // The note is written before the rest is cleared, so a crash cannot leave a cache that looks sound.
    let (seed, mut start) =
        (random_seed()?, vec![0; (SEED_BYTES + (FIRST_TABLE_SLOTS + 1) * SLOT_BYTES) as usize]);
    let offset = offsets(seed, LOST_TRACK).next().unwrap_or(SEED_BYTES) as usize;
    start[..seed.len()].copy_from_slice(&seed);
    start[offset..][..SLOT_BYTES as usize].copy_from_slice(&encode(LOST_TRACK, now));
    locked.file.write_all_at(&start, 0)?;
    locked.file.set_len(start.len() as u64)
}

pub(crate) fn contents(locked: &Locked) -> io::Result<Contents> {
    let length = locked.metadata.len();
    let is_damaged = (1..SEED_BYTES).contains(&length);
    let mut contents = Contents {
        format: Format::File2,
        lifespan: None,
        entries: Vec::new(),
        is_damaged,
        lost_track: None,
    };
    let (mut input, mut slot) = (BufReader::new(&locked.file), [0; SLOT_BYTES as usize]);
    for index in 0..length / SLOT_BYTES {
        input.read_exact(&mut slot)?;
        match decode(&slot) {
            (_, time) if index == 0 || time == Timestamp::NEVER => {}
            (LOST_TRACK, time) => contents.lost_track = Some(time),
            (tag, time) => contents.entries.push(Entry::Tag { tag, time }),
        }
    }
    Ok(contents)
}

/// Whether a file without a telling name is in this format, which has no magic number. Its last
/// table is mostly empty, while a version 1 file never has sixteen zeros in a row.
pub(crate) fn resembles(locked: &Locked) -> io::Result<bool> {
    let length = locked.metadata.len();
    let mut tail = vec![0; length.min(64 << 10) as usize];
    locked.file.read_exact_at(&mut tail, length - length.min(64 << 10))?;
    let has_empty_slot = tail.as_chunks::<16>().0.contains(&[0; 16]);
    Ok(length.is_multiple_of(SLOT_BYTES) && has_empty_slot && read_seed(locked)? != [0; 16])
}

fn search(
    locked: &Locked,
    seed: [u8; 16],
    tag: Tag,
    now: Timestamp,
    lifespan: u32,
) -> io::Result<Search> {
    let mut vacant = None;
    for offset in offsets(seed, tag) {
        // What lies past the end of the file, a torn slot included, was never written.
        let mut pair = [[0; SLOT_BYTES as usize]; 2];
        let whole = locked.file.read_at(pair.as_flattened_mut(), offset)? / SLOT_BYTES as usize;
        pair[whole..].fill([0; SLOT_BYTES as usize]);
        let pair = pair.each_ref().map(decode);
        for (offset, (held, time)) in [offset, offset + SLOT_BYTES].into_iter().zip(pair) {
            if time != Timestamp::NEVER && held == tag {
                return Ok(Search::Found(time));
            } else if time.0 > now.0.saturating_add(MAX_FUTURE) {
                return Ok(Search::Damaged);
            } else if time == Timestamp::NEVER || now.0 > time.0.saturating_add(lifespan) {
                vacant.get_or_insert(offset);
            }
        }
        if let Some(offset) = vacant.filter(|_| pair.iter().any(|slot| slot.1 == Timestamp::NEVER))
        {
            return Ok(Search::Vacant(offset));
        }
    }
    Err(io::Error::other("it has reached the format's limit of 2 GiB"))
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
