//! Any number of changes as one for each name, sorted, within bounded memory.

use std::collections::BTreeMap;
use std::io::{self, BufReader, BufWriter, Seek};
use std::iter::Peekable;
use std::path::Path;

use kreplica_iprop::{Change, Kind, Name, Replicated};
use prost::Message;

use crate::frames;

/// Past this, the changes in memory go to a nameless file as one sorted run.
pub(super) const USUAL_MEMORY_BYTES: usize = 128 << 20;
/// What an entry costs beyond its name and body.
const ENTRY_BYTES: usize = 256;

/// The last change to a record.
#[derive(Debug, PartialEq)]
pub(super) struct Folded {
    pub change: Change,
    /// Whether the record was deleted on the way, and so lost its local state.
    pub was_deleted: bool,
}

pub(super) struct Fold<'a> {
    scratch: &'a Path,
    memory_bytes: usize,
    newest: BTreeMap<Name, Folded>,
    bytes: usize,
    /// Oldest first.
    runs: Vec<Run>,
}

/// The folded changes, in the order of a dump.
pub(super) struct Sorted(Vec<Peekable<Run>>);

type Run = Box<dyn Iterator<Item = io::Result<Folded>> + Send>;

#[derive(Message)]
#[prost(skip_debug)]
struct Spilled {
    #[prost(bool, tag = "1")]
    is_policy: bool,
    #[prost(bytes, tag = "2")]
    name: Vec<u8>,
    #[prost(bytes, optional, tag = "3")]
    body: Option<Vec<u8>>,
    #[prost(bool, tag = "4")]
    was_deleted: bool,
}

impl<'a> Fold<'a> {
    pub fn new(scratch: &'a Path, memory_bytes: usize) -> Self {
        Self { scratch, memory_bytes, newest: BTreeMap::new(), bytes: 0, runs: Vec::new() }
    }

    pub fn add(&mut self, change: Change) -> io::Result<()> {
        let earlier = self.newest.remove(change.name());
        self.bytes += size(&change);
        self.bytes -= earlier.as_ref().map_or(0, |earlier| size(&earlier.change));
        let was_deleted =
            matches!(change, Change::Delete(_)) || earlier.is_some_and(|it| it.was_deleted);
        self.newest.insert(change.name().clone(), Folded { change, was_deleted });
        if self.bytes > self.memory_bytes { self.spill() } else { Ok(()) }
    }

    pub fn sorted(mut self) -> Sorted {
        self.runs.push(Box::new(self.newest.into_values().map(Ok)));
        Sorted(self.runs.into_iter().map(Iterator::peekable).collect())
    }

    fn spill(&mut self) -> io::Result<()> {
        let mut output = BufWriter::new(tempfile::tempfile_in(self.scratch)?);
        for folded in std::mem::take(&mut self.newest).into_values() {
            frames::write(&mut output, &Spilled::of(&folded))?;
        }
        self.bytes = 0;
        let mut input = BufReader::new(output.into_inner()?);
        input.rewind()?;
        let spilled = std::iter::from_fn(move || frames::read::<Spilled>(&mut input).transpose());
        self.runs.push(Box::new(spilled.map(|spilled| spilled?.into_folded())));
        Ok(())
    }
}

impl Sorted {
    pub fn take_next(&mut self) -> io::Result<Option<Folded>> {
        for run in &mut self.0 {
            run.next_if(Result::is_err).transpose()?;
        }
        let names =
            self.0.iter_mut().filter_map(|run| Some(run.peek()?.as_ref().ok()?.change.name()));
        let Some(least) = names.min().cloned() else { return Ok(None) };
        let is_least = |next: &io::Result<Folded>| {
            next.as_ref().is_ok_and(|next| *next.change.name() == least)
        };
        let changes = self.0.iter_mut().filter_map(|run| run.next_if(is_least)?.ok());
        Ok(changes.reduce(|older, newer| Folded {
            was_deleted: older.was_deleted || newer.was_deleted,
            ..newer
        }))
    }
}

impl Spilled {
    fn of(folded: &Folded) -> Self {
        let name = folded.change.name();
        Self {
            is_policy: name.kind() == Kind::Policy,
            name: name.as_bytes().to_vec(),
            body: body(&folded.change).map(<[u8]>::to_vec),
            was_deleted: folded.was_deleted,
        }
    }

    fn into_folded(self) -> io::Result<Folded> {
        let kind = if self.is_policy { Kind::Policy } else { Kind::Principal };
        let name = Name::parse(kind, &self.name).map_err(io::Error::other)?;
        let change = match self.body {
            Some(body) => Change::Put(Replicated::decode(name, &body).map_err(io::Error::other)?),
            None => Change::Delete(name),
        };
        Ok(Folded { change, was_deleted: self.was_deleted })
    }
}

fn body(change: &Change) -> Option<&[u8]> {
    match change {
        Change::Put(record) => Some(record.body()),
        Change::Delete(_) => None,
    }
}

fn size(change: &Change) -> usize {
    ENTRY_BYTES + 2 * change.name().as_bytes().len() + body(change).map_or(0, <[u8]>::len)
}

#[cfg(test)]
mod tests {
    use kreplica_dump::{Policy, Principal, Record};

    use super::*;

    fn change(rng: &mut fastrand::Rng) -> Change {
        let number = rng.u8(..60);
        let record = if rng.bool() {
            let mut principal = Principal::default();
            principal.name = format!("p{number}@A").parse().unwrap();
            principal.max_life = rng.i32(0..);
            Record::Principal(principal)
        } else {
            Record::Policy(Policy::new(format!("a{number}").parse().unwrap()))
        };
        match rng.u8(..8) {
            0 => Change::Delete(Name::of(&record)),
            _ => Change::Put(Replicated::of(&record).unwrap()),
        }
    }

    #[test]
    fn spilling_to_files_changes_nothing() {
        let scratch = std::env::temp_dir();
        let [in_memory, spilled] = [usize::MAX, 10 * ENTRY_BYTES].map(|memory_bytes| {
            let mut rng = fastrand::Rng::with_seed(1);
            let mut fold = Fold::new(&scratch, memory_bytes);
            (0..500).for_each(|_| fold.add(change(&mut rng)).unwrap());
            assert_eq!(fold.runs.is_empty(), memory_bytes == usize::MAX);
            let mut sorted = fold.sorted();
            std::iter::from_fn(|| sorted.take_next().unwrap()).collect::<Vec<_>>()
        });
        assert!(in_memory.len() > 100);
        assert_eq!(in_memory, spilled);
    }
}
