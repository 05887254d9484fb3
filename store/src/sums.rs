//! For each kind of record, the sum of the records' checksums. It commits with them.
//!
//! A disk that loses a write leaves an older page in its place, which is sound in itself. Only a
//! sum over all the records shows that.
//!
//! The sums record the commit that wrote them. A release that does not know of them commits without
//! updating them. They then count as unknown until a walk of all records finds them again.

use kreplica_iprop::Kind;
use prost::Message;

use crate::lmdb::{Image, Order, Place, Writer};
use crate::row::{seal, seal_of, without_seal};
use crate::tables::{self, META};
use crate::{Error, Result};

const KEY: &[u8] = b"sums";

#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(crate) struct Sums([u64; 2]);

#[derive(Message)]
struct Stored {
    #[prost(uint64, tag = "1")]
    commit: u64,
    #[prost(fixed64, tag = "2")]
    principals: u64,
    #[prost(fixed64, tag = "3")]
    policies: u64,
}

impl Sums {
    /// The sums of a new store, for its first commit.
    pub fn first_entry() -> (&'static [u8], Vec<u8>) {
        (KEY, Self::default().encode(1))
    }

    /// `None` if they are not known.
    pub fn read(image: &Image) -> Result<Option<Self>> {
        let decode = |sealed: &[u8]| Stored::decode(without_seal(sealed)).map_err(Error::damaged);
        let stored = image.get(&META, KEY, decode)?.filter(|sums| sums.commit == image.commit());
        Ok(stored.map(|sums| Self([sums.principals, sums.policies])))
    }

    /// Finds the sums by a walk that proves every record.
    pub fn find(image: &Image) -> Result<Self> {
        let sum = |kind| prove(image, kind, Order::Ascending, |_, _| Ok::<_, Error>(()));
        Ok(Self([sum(Kind::Principal)?, sum(Kind::Policy)?]))
    }

    /// The sums that [`prove`] has given for each kind.
    pub fn of_walk(sums: [u64; 2]) -> Self {
        Self(sums)
    }

    /// Fails unless these sums, which a walk has found, have the committed one for `kind`.
    pub fn confirm(self, kind: Kind, committed: Option<Self>) -> Result<()> {
        if committed.is_none_or(|sums| sums.0[kind as usize] == self.0[kind as usize]) {
            return Ok(());
        }
        let name = tables::of(kind).name;
        Err(Error::Damaged(format!("some of its {name} are not as they were last written")))
    }

    /// Accounts for a record that is added, changed or removed, by its old and new checksums.
    pub fn replace(&mut self, kind: Kind, old: Option<u32>, new: Option<u32>) {
        let sum = &mut self.0[kind as usize];
        *sum = sum.wrapping_sub(old.unwrap_or(0).into()).wrapping_add(new.unwrap_or(0).into());
    }

    /// Sums that are unknown are removed. Left behind, they would name a commit again after LMDB's
    /// own copying tool has started the numbers afresh.
    pub fn write(sums: Option<Self>, writer: &mut Writer) -> Result<()> {
        let Some(sums) = sums else { return writer.delete(&META, KEY).map(drop) };
        let value = sums.encode(writer.base.commit() + 1);
        writer.put(&META, KEY, &value, Place::Anywhere)
    }

    fn encode(self, commit: u64) -> Vec<u8> {
        let [principals, policies] = self.0;
        let mut value = Stored { commit, principals, policies }.encode_to_vec();
        seal(KEY, &mut value);
        value
    }
}

/// Lends the name and stored value of each record of a kind to `visit`, and gives their sum.
/// Success proves that it met each record once, in order, and as it was last committed.
pub(crate) fn prove<E: From<Error>>(
    image: &Image,
    kind: Kind,
    order: Order,
    mut visit: impl FnMut(&[u8], &[u8]) -> Result<(), E>,
) -> Result<u64, E> {
    let committed = Sums::read(image)?;
    let mut found = Sums::default();
    image.for_each(&[tables::of(kind)], order, |_, name, value| {
        found.replace(kind, None, Some(seal_of(value)));
        visit(name, value)
    })?;
    found.confirm(kind, committed)?;
    Ok(found.0[kind as usize])
}
