use kreplica_dump::{Counters, Octets, Record, TlData};

use super::codec::{Decoder, Encoder};
use crate::Malformed;

/// The part of a record that stays on its own KDC. No update can hold it.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct LocalState {
    /// The three counters. A policy has none.
    pub counters: Counters,
    /// The tagged values of negative type, each with its place among all the record's values.
    pub tagged: Octets,
}

impl LocalState {
    /// Takes the local part of `record`, reusing this value's buffer.
    pub fn assign(&mut self, record: &Record) {
        let (counters, values) = match record {
            Record::Principal(principal) => (principal.counters, &principal.tl_data),
            Record::Policy(policy) => (Counters::default(), &policy.tl_data),
        };
        self.counters = counters;
        self.tagged.clear();
        let mut encoder = Encoder(&mut self.tagged);
        for (place, value) in values.iter().enumerate().filter(|(_, value)| value.is_local()) {
            encoder.u16(place as u16);
            encoder.typed(value.kind, &value.contents);
        }
    }
}

/// Puts local tagged values back where they stood, or at the end if the list has shrunk since.
pub(crate) fn insert_tagged(tagged: &[u8], values: &mut Vec<TlData>) -> Result<(), Malformed> {
    let mut decoder = Decoder(tagged);
    while !decoder.0.is_empty() {
        let place = usize::from(decoder.u16()?);
        let mut value = TlData::default();
        decoder.typed(&mut value.kind, &mut value.contents)?;
        values.insert(place.min(values.len()), value);
    }
    Ok(())
}
