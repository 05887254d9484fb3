//! Places between the records of a dump, which mark ranges of them off.

use std::ops::Range;

use kreplica_iprop::{Kind, Name};

use crate::tables::MAX_NAME_BYTES;

/// A place in the order of a dump: a kind's number, and then a name or the start of one. A range
/// has the records from its start on, and before its end.
#[derive(Clone, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Bound(Vec<u8>);

impl Bound {
    /// After every record. The default is before every record.
    pub fn end() -> Self {
        Self(vec![Kind::ALL.len() as u8])
    }

    /// Just before a record.
    pub fn before(kind: Kind, name: &[u8]) -> Self {
        Self([&[kind as u8], name].concat())
    }

    /// The range that can hold only this record.
    pub fn around(name: &Name) -> Range<Self> {
        let start = Self::before(name.kind(), name.as_bytes());
        let end = Self([&start.0[..], &[0]].concat());
        start..end
    }

    /// The shortest bound that is after `earlier` and not after this one.
    pub fn shortened(mut self, earlier: &Self) -> Self {
        self.0.truncate(self.shared_with(earlier) + 1);
        self
    }

    /// How many bytes the two start with in common.
    pub fn shared_with(&self, other: &Self) -> usize {
        self.0.iter().zip(&other.0).take_while(|(own, other)| own == other).count()
    }

    /// `None` if no record could need it.
    pub fn from_bytes(bytes: Vec<u8>) -> Option<Self> {
        Some(Self(bytes)).filter(|it| it.0.len() <= MAX_NAME_BYTES + 2 && *it <= Self::end())
    }

    /// Its encoding, which sorts as it does.
    pub fn as_bytes(&self) -> &[u8] {
        &self.0
    }

    /// Whether a record lies before it.
    pub fn is_after(&self, kind: Kind, name: &[u8]) -> bool {
        self.0.split_first().is_some_and(|(&own, start)| (own, start) > (kind as u8, name))
    }

    /// The least name of this kind that a range with this start could have. `None` if it has none.
    pub(crate) fn least_name(&self, kind: Kind) -> Option<&[u8]> {
        match self.0.split_first() {
            Some((&own, start)) if own == kind as u8 => Some(start),
            Some((&own, _)) if own > kind as u8 => None,
            _ => Some(&[]),
        }
    }

    /// The one record that a range from [`Self::around`] can hold.
    pub(crate) fn only_name(range: &Range<Self>) -> Option<(Kind, &[u8])> {
        let (&kind, name) = range.start.0.split_first()?;
        let is_single = range.end.0.split_last() == Some((&0, &range.start.0[..]));
        Some((*Kind::ALL.get(usize::from(kind))?, name)).filter(|_| is_single && !name.is_empty())
    }
}
