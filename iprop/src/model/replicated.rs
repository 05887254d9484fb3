use std::collections::BTreeSet;

use kreplica_dump::{Attributes, Counters, Octets, Policy, Principal, Record, Timestamp, TlData};

use super::codec::{Decoder, Encoder};
use super::{Kind, Name, local};
use crate::Malformed;

/// A principal whose name and body fit in this cannot pass the limits of a record.
const PLAIN_BYTES: usize = 64 << 10;

/// The part of a record that every KDC shares.
///
/// Its encoding has no room for the three counters, and every constructor drops tagged values of
/// negative type, so whatever takes this type cannot leak local state. The encoding is
/// canonical: equal records have equal bodies.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Replicated {
    name: Name,
    body: Octets,
}

impl Replicated {
    /// The replicated part of a record, if a dump could hold that record.
    pub fn of(record: &Record) -> Result<Self, Malformed> {
        record.validate()?;
        let mut replicated = Self::default();
        replicated.assign(record);
        Ok(replicated)
    }

    /// Takes the replicated part of a record that a dump reader gave, reusing buffers.
    pub fn assign(&mut self, record: &Record) {
        match (&mut self.name, record) {
            (Name::Principal(name), Record::Principal(principal)) => {
                name.clone_from(&principal.name)
            }
            _ => self.name = Name::of(record),
        }
        self.body.clear();
        let encoder = &mut Encoder(&mut self.body);
        match record {
            Record::Principal(principal) => encode_principal(principal, encoder),
            Record::Policy(policy) => encode_policy(policy, encoder),
        }
    }

    /// Checks a body from a peer or a log, and drops any local values that it holds.
    pub fn decode(name: Name, body: &[u8]) -> Result<Self, Malformed> {
        if name.kind() == Kind::Principal
            && name.as_bytes().len() + body.len() <= PLAIN_BYTES
            && Outline::of(body).is_ok_and(|outline| outline.is_canonical)
        {
            return Ok(Self { name, body: body.into() });
        }
        Self::encoded_again(name, body)
    }

    fn encoded_again(name: Name, body: &[u8]) -> Result<Self, Malformed> {
        let mut record = name.blank_record();
        merge_into(&mut record, body, Counters::default(), &[])?;
        Self::of(&record)
    }

    /// Whose record this is.
    pub fn name(&self) -> &Name {
        &self.name
    }

    /// The encoding of all but the name.
    pub fn body(&self) -> &[u8] {
        &self.body
    }

    /// Whether the record that `old_body` encodes has a tagged value or extra data that this lacks.
    pub fn removes_value_of(&self, old_body: &[u8]) -> Result<bool, Malformed> {
        if self.name.kind() != Kind::Principal {
            return Ok(false);
        }
        let old = Outline::of(old_body)?;
        let new = Outline::of(&self.body)?;
        let keeps_kinds = old.kinds().eq(new.kinds())
            || BTreeSet::from_iter(old.kinds()).is_subset(&new.kinds().collect());
        Ok(old.extra_data != new.extra_data || new.value_count < old.value_count || !keeps_kinds)
    }

    /// The record, with no local state.
    pub fn to_record(&self) -> Result<Record, Malformed> {
        let mut record = self.name.clone().blank_record();
        merge_into(&mut record, &self.body, Counters::default(), &[]).map(|()| record)
    }
}

/// Fills all of `record` but its name from a replicated body and the two parts of a
/// [`LocalState`](crate::LocalState), reusing its buffers.
pub fn merge_into(
    record: &mut Record,
    body: &[u8],
    counters: Counters,
    tagged: &[u8],
) -> Result<(), Malformed> {
    let mut decoder = Decoder(body);
    let values = match record {
        Record::Principal(principal) => {
            decode_principal(&mut decoder, principal)?;
            principal.counters = counters;
            &mut principal.tl_data
        }
        Record::Policy(policy) => {
            decode_policy(&mut decoder, policy)?;
            &mut policy.tl_data
        }
    };
    decoder.end()?;
    local::insert_tagged(tagged, values)
}

fn encode_tl_data(values: &[TlData], encoder: &mut Encoder<'_>) {
    let replicated = values.iter().filter(|value| !value.is_local());
    encoder.u16(replicated.clone().count() as u16);
    replicated.for_each(|value| encoder.typed(value.kind, &value.contents));
}

fn encode_principal(principal: &Principal, encoder: &mut Encoder<'_>) {
    encoder.u16(principal.base_length);
    encoder.words(&[
        principal.attributes.0,
        principal.max_life.cast_unsigned(),
        principal.max_renewable_life.cast_unsigned(),
        principal.expiration.0,
        principal.password_expiration.0,
    ]);
    encode_tl_data(&principal.tl_data, encoder);
    encoder.u16(principal.keys.len() as u16);
    for key in &principal.keys {
        encoder.u16(key.kvno);
        encoder.typed(key.enctype, &key.contents);
        encoder.0.push(key.salt.is_some().into());
        if let Some(salt) = &key.salt {
            encoder.typed(salt.kind, &salt.contents);
        }
    }
    encoder.octets(&principal.extra_data);
}

fn decode_principal(decoder: &mut Decoder<'_>, principal: &mut Principal) -> Result<(), Malformed> {
    principal.base_length = decoder.u16()?;
    principal.attributes = Attributes(decoder.u32()?);
    principal.max_life = decoder.u32()?.cast_signed();
    principal.max_renewable_life = decoder.u32()?.cast_signed();
    principal.expiration = Timestamp(decoder.u32()?);
    principal.password_expiration = Timestamp(decoder.u32()?);
    decoder.tl_data(&mut principal.tl_data)?;
    decoder.list(&mut principal.keys, |decoder, key| {
        key.kvno = decoder.u16()?;
        decoder.typed(&mut key.enctype, &mut key.contents)?;
        if decoder.array()? == [0] {
            key.salt = None;
            return Ok(());
        }
        let salt = key.salt.get_or_insert_default();
        decoder.typed(&mut salt.kind, &mut salt.contents)
    })?;
    decoder.octets(&mut principal.extra_data)
}

/// What a principal's body shows without being copied.
struct Outline<'a> {
    /// Whether decoding and encoding it would give the same bytes.
    is_canonical: bool,
    value_count: u16,
    /// The body, from its first tagged value on.
    values: &'a [u8],
    extra_data: &'a [u8],
}

impl<'a> Outline<'a> {
    fn of(body: &'a [u8]) -> Result<Self, Malformed> {
        let mut decoder = Decoder(body);
        decoder.take(size_of::<u16>() + 5 * size_of::<u32>())?;
        let value_count = decoder.u16()?;
        let values = decoder.0;
        let mut is_canonical = true;
        for _ in 0..value_count {
            is_canonical &= decoder.skip_typed()? >= 0;
        }
        for _ in 0..decoder.u16()? {
            let _kvno = decoder.u16()?;
            let _enctype = decoder.skip_typed()?;
            let [has_salt] = decoder.array()?;
            is_canonical &= has_salt <= 1;
            if has_salt > 0 {
                let _salt_type = decoder.skip_typed()?;
            }
        }
        let extra_data = decoder.bytes()?;
        decoder.end().map(|()| Self { is_canonical, value_count, values, extra_data })
    }

    /// The types of its tagged values.
    fn kinds(&self) -> impl Iterator<Item = i16> {
        let mut decoder = Decoder(self.values);
        (0..self.value_count).map_while(move |_| decoder.skip_typed().ok())
    }
}

fn encode_policy(policy: &Policy, encoder: &mut Encoder<'_>) {
    encoder.words(&[
        policy.password_min_life,
        policy.password_max_life,
        policy.password_min_length,
        policy.password_min_classes,
        policy.password_history,
        policy.reference_count,
        policy.max_failures,
        policy.failure_interval,
        policy.lockout_duration,
        policy.attributes.0,
        policy.max_life,
        policy.max_renewable_life,
    ]);
    let keysalts = policy.allowed_keysalts.as_deref();
    encoder.words(&[keysalts.map_or(0, |text| text.len() as u32 + 1)]);
    encoder.0.extend_from_slice(keysalts.unwrap_or_default());
    encode_tl_data(&policy.tl_data, encoder);
}

fn decode_policy(decoder: &mut Decoder<'_>, policy: &mut Policy) -> Result<(), Malformed> {
    for field in [
        &mut policy.password_min_life,
        &mut policy.password_max_life,
        &mut policy.password_min_length,
        &mut policy.password_min_classes,
        &mut policy.password_history,
        &mut policy.reference_count,
        &mut policy.max_failures,
        &mut policy.failure_interval,
        &mut policy.lockout_duration,
        &mut policy.attributes.0,
        &mut policy.max_life,
        &mut policy.max_renewable_life,
    ] {
        *field = decoder.u32()?;
    }
    policy.allowed_keysalts = match decoder.u32()?.checked_sub(1) {
        Some(length) => Some(decoder.take(length as usize)?.to_vec()),
        None => None,
    };
    decoder.tl_data(&mut policy.tl_data)
}

#[cfg(test)]
mod tests {
    use kreplica_dump::Reader;

    use super::*;
    use crate::LocalState;

    fn sample() -> impl Iterator<Item = Record> {
        let path = concat!(env!("CARGO_MANIFEST_DIR"), "/../fixtures/mit-1.20/v7.dump");
        Reader::open(path).unwrap().map(Result::unwrap)
    }

    #[test]
    fn the_two_parts_merge_into_the_record() {
        for record in sample() {
            let replicated = Replicated::of(&record).unwrap();
            let mut local = LocalState::default();
            local.assign(&record);
            let mut merged = Name::of(&record).blank_record();
            merge_into(&mut merged, replicated.body(), local.counters, &local.tagged).unwrap();
            assert_eq!(merged, record);
        }
    }

    #[test]
    fn a_negative_type_from_a_peer_is_masked_again() {
        let mut principal = Principal::default();
        principal.set_tl(0x7f7f, *b"local");
        let mut body = Replicated::of(&Record::Principal(principal)).unwrap().body().to_vec();
        let kind = body.iter().rposition(|&byte| byte == 0x7f).unwrap();
        body[kind] = 0xff;
        let record = Replicated::decode(Name::default(), &body).unwrap().to_record().unwrap();
        assert_eq!(record, Record::Principal(Principal::default()));
    }

    #[test]
    fn a_body_with_any_bit_flipped_is_taken_only_as_encoding_it_again_would_leave_it() {
        let bodies = sample().map(|record| Replicated::of(&record).unwrap());
        for Replicated { name, body } in bodies.filter(|it| it.body.len() < 400).step_by(4) {
            for bit in 0..body.len() * 8 {
                let mut body = body.clone();
                body[bit / 8] ^= 1 << (bit % 8);
                let again = Replicated::encoded_again(name.clone(), &body);
                assert_eq!(Replicated::decode(name.clone(), &body), again);
            }
        }
    }

    #[test]
    fn a_body_cut_at_any_byte_is_refused() {
        for record in sample() {
            let whole = Replicated::of(&record).unwrap();
            for cut in 0..whole.body().len() {
                assert!(Replicated::decode(Name::of(&record), &whole.body()[..cut]).is_err());
            }
        }
    }
}
