//! The versions of the records that a host has lately read, on a member of a cluster.
//!
//! MIT's programs read a record, change their copy and put it back, with no lock held. Another member
//! may change the record in between, and the put must then fail, not undo that change.

use std::collections::VecDeque;

use kreplica_iprop::Name;
use kreplica_store::Version;

/// One request of kadmin's reads a handful of records.
const REMEMBERED: usize = 32;

/// Where in the host's memory its copy of a principal is.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Address(pub usize);

/// The newest read comes first.
#[derive(Default)]
pub struct Reads(VecDeque<Read>);

struct Read {
    name: Name,
    version: Version,
    copy: Option<Address>,
}

impl Reads {
    pub fn note(&mut self, name: Name, version: Version) {
        self.0.push_front(Read { name, version, copy: None });
        self.0.truncate(REMEMBERED);
    }

    /// Notes where the record that was just read has been copied to.
    pub fn note_copy(&mut self, copy: Address) {
        if let Some(read) = self.0.front_mut() {
            read.copy.get_or_insert(copy);
        }
    }

    /// The version that a write to this record is based on, if it was read.
    ///
    /// With `iprop_enable`, MIT reads the record once more within a put. So the read that gave the
    /// copy which is being put counts before the latest.
    pub fn take(&mut self, name: &Name, copy: Option<Address>) -> Option<Version> {
        let mut of_name = self.0.iter().filter(|read| read.name == *name);
        let of_copy = of_name.clone().find(|read| copy.is_some() && read.copy == copy);
        let version = of_copy.or_else(|| of_name.next())?.version.clone();
        self.0.retain(|read| read.name != *name);
        Some(version)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_put_is_based_on_the_read_that_gave_its_copy() {
        let name = Name::default();
        let [absent, present] =
            [None, Some(name.clone().blank_record())].map(|it| Version::of(it.as_ref()));
        let taken = |copy| {
            let mut reads = Reads::default();
            for (version, address) in [(&absent, 1), (&present, 2)] {
                reads.note(name.clone(), version.clone());
                reads.note_copy(Address(address));
            }
            [reads.take(&name, copy), reads.take(&name, copy)]
        };
        assert_eq!(taken(Some(Address(1))), [Some(absent.clone()), None]);
        assert_eq!(taken(None), [Some(present.clone()), None]);
    }
}
