//! The messages of the iprop program, as MIT's `iprop.x` defines them.

use kreplica_dump::{Key, Octets, Position, PrincipalName, Salt, TlData};

use super::xdr::{Input, Output};
use crate::Malformed;

/// The ONC RPC program number.
pub const PROGRAM: u32 = 100_423;
/// Its only version.
pub const VERSION: u32 = 1;

const MAX_ITEMS: usize = i16::MAX as usize;
const MAX_ATTRIBUTES: usize = 256;
/// The magic number of a `krb5_data`, which travels with each component of a name.
const DATA_MAGIC: u32 = 0x970e_a702;

/// A call of the program.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[allow(missing_docs, reason = "named as in iprop.x")]
pub enum Procedure {
    Null,
    GetUpdates,
    FullResync,
    FullResyncExt,
}

impl Procedure {
    /// The procedure with this number.
    pub fn of(number: u32) -> Option<Self> {
        [Self::Null, Self::GetUpdates, Self::FullResync, Self::FullResyncExt]
            .get(number as usize)
            .copied()
    }
}

/// The outcome of a call.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[allow(missing_docs, reason = "named as in iprop.x")]
pub enum Status {
    Ok,
    Error,
    FullResyncNeeded,
    Busy,
    Nil,
    PermissionDenied,
}

/// The answer to `GET_UPDATES`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct UpdatesReply {
    /// The position of the last update.
    pub last: Position,
    /// The updates, oldest first.
    pub updates: Vec<MitUpdate>,
    /// The outcome of the call.
    pub status: Status,
}

/// A change to one principal.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct MitUpdate {
    /// The principal that is changed.
    pub name: PrincipalName,
    /// Its place in the primary's log.
    pub position: Position,
    /// What has changed. A new principal has all the attributes.
    pub attributes: Vec<Attribute>,
    /// Whether the principal is deleted.
    pub is_deletion: bool,
    /// False if the primary failed while it made the change.
    pub is_committed: bool,
}

/// One attribute of an update.
#[derive(Clone, Debug, PartialEq, Eq)]
#[allow(missing_docs, reason = "named as in iprop.x")]
pub enum Attribute {
    Flags(u32),
    MaxLife(u32),
    MaxRenewableLife(u32),
    Expiration(u32),
    PasswordExpiration(u32),
    LastSuccess(u32),
    LastFailed(u32),
    FailAuthCount(u32),
    Principal(WireName),
    Keys(Vec<Key>),
    Tagged(Vec<TlData>),
    Length(u16),
    Modifier(WireName),
    ModificationTime(u32),
    LastPasswordChange(u32),
    /// One that MIT neither sends nor applies, by its number.
    Unused(u32),
}

/// A name in its parts.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct WireName {
    /// The realm.
    pub realm: Vec<u8>,
    /// Each component, after a magic number that means nothing.
    pub components: Vec<(u32, Vec<u8>)>,
    /// The name type.
    pub kind: u32,
}

impl From<&PrincipalName> for WireName {
    fn from(name: &PrincipalName) -> Self {
        let components = name.components().into_iter().map(|part| (DATA_MAGIC, part)).collect();
        Self { realm: name.realm(), components, kind: 1 }
    }
}

impl From<&WireName> for PrincipalName {
    fn from(name: &WireName) -> Self {
        Self::from_parts(name.components.iter().map(|(_, part)| part), &name.realm)
    }
}

/// The argument of `GET_UPDATES`.
pub fn encode_position(position: Position) -> Vec<u8> {
    Output::default().position(position).finish()
}

/// The reverse of [`encode_position`].
pub fn decode_position(bytes: &[u8]) -> Result<Position, Malformed> {
    Input(bytes).position()
}

/// The answer to either full resync. The position comes later, in the dump.
pub fn encode_resync_reply(status: Status) -> Vec<u8> {
    Output::default().position(Position::default()).words(&[status as u32]).finish()
}

/// The reverse of [`encode_resync_reply`].
pub fn decode_resync_reply(bytes: &[u8]) -> Result<Status, Malformed> {
    let mut input = Input(bytes);
    input.position().and_then(|_| status(&mut input))
}

impl UpdatesReply {
    /// An answer that has no updates.
    pub fn bare(status: Status) -> Self {
        Self { last: Position::default(), updates: Vec::new(), status }
    }

    /// Its XDR.
    pub fn encode(&self) -> Vec<u8> {
        Output::default()
            .position(self.last)
            .list(&self.updates, write_update)
            .words(&[self.status as u32])
            .finish()
    }

    /// Reads its XDR.
    pub fn decode(bytes: &[u8]) -> Result<Self, Malformed> {
        let input = &mut Input(bytes);
        Ok(Self {
            last: input.position()?,
            updates: input.list(usize::MAX, update)?,
            status: status(input)?,
        })
    }
}

impl MitUpdate {
    /// Its XDR, as a log file holds it.
    pub fn encode(&self) -> Vec<u8> {
        write_update(&mut Output::default(), self).finish()
    }

    /// Reads its XDR.
    pub fn decode(bytes: &[u8]) -> Result<Self, Malformed> {
        update(&mut Input(bytes))
    }
}

fn status(input: &mut Input<'_>) -> Result<Status, Malformed> {
    use Status::*;
    let known = [Ok, Error, FullResyncNeeded, Busy, Nil, PermissionDenied];
    known
        .get(input.word()? as usize)
        .copied()
        .ok_or_else(|| Malformed::new("the status is unknown"))
}

fn update(input: &mut Input<'_>) -> Result<MitUpdate, Malformed> {
    let update = MitUpdate {
        name: PrincipalName::parse(input.opaque()?)?,
        position: input.position()?,
        attributes: input.list(MAX_ATTRIBUTES, attribute)?,
        is_deletion: input.word()? != 0,
        is_committed: input.word()? != 0,
    };
    // The KDCs that have seen it, and room for extensions. MIT uses neither.
    input.list(MAX_ITEMS, |input| input.opaque().map(drop))?;
    input.opaque().map(|_| update)
}

fn attribute(input: &mut Input<'_>) -> Result<Attribute, Malformed> {
    Ok(match input.word()? {
        0 => Attribute::Flags(input.word()?),
        1 => Attribute::MaxLife(input.word()?),
        2 => Attribute::MaxRenewableLife(input.word()?),
        3 => Attribute::Expiration(input.word()?),
        4 => Attribute::PasswordExpiration(input.word()?),
        5 => Attribute::LastSuccess(input.word()?),
        6 => Attribute::LastFailed(input.word()?),
        7 => Attribute::FailAuthCount(input.word()?),
        8 => Attribute::Principal(name(input)?),
        9 => Attribute::Keys(input.list(MAX_ITEMS, key)?),
        10 => Attribute::Tagged(input.list(MAX_ITEMS, |input| {
            Ok(TlData { kind: input.short()?.cast_signed(), contents: input.opaque()?.into() })
        })?),
        11 => Attribute::Length(input.short()?),
        12 => Attribute::Modifier(name(input)?),
        13 => Attribute::ModificationTime(input.word()?),
        15 => Attribute::LastPasswordChange(input.word()?),
        number => {
            match number {
                17 | 18 => input.word().map(drop),
                19 => input.list(MAX_ITEMS, |input| input.list(MAX_ITEMS, key).map(drop)).map(drop),
                _ => input.opaque().map(drop),
            }?;
            Attribute::Unused(number)
        }
    })
}

fn name(input: &mut Input<'_>) -> Result<WireName, Malformed> {
    Ok(WireName {
        realm: input.opaque()?.to_vec(),
        components: input.list(MAX_ITEMS, |input| Ok((input.word()?, input.opaque()?.to_vec())))?,
        kind: input.word()?,
    })
}

fn key(input: &mut Input<'_>) -> Result<Key, Malformed> {
    let parts = input.word()?;
    let kvno = input.short()?;
    let kinds = input.list(2, |input| input.short().map(u16::cast_signed))?;
    let contents = input.list(2, Input::opaque)?;
    match (parts, &kinds[..], &contents[..]) {
        (1, &[enctype], &[key]) => Ok(Key { kvno, enctype, contents: key.into(), salt: None }),
        (2, &[enctype, kind], &[key, salt]) => Ok(Key {
            kvno,
            enctype,
            contents: key.into(),
            salt: Some(Salt { kind, contents: salt.into() }),
        }),
        _ => Err(Malformed::new("a key's parts do not match their count")),
    }
}

fn write_update<'o>(output: &'o mut Output, update: &MitUpdate) -> &'o mut Output {
    output
        .opaque(update.name.as_bytes())
        .position(update.position)
        .list(&update.attributes, write_attribute);
    output.words(&[update.is_deletion.into(), update.is_committed.into(), 0, 0])
}

fn write_attribute<'o>(output: &'o mut Output, attribute: &Attribute) -> &'o mut Output {
    match *attribute {
        Attribute::Flags(value) => output.words(&[0, value]),
        Attribute::MaxLife(value) => output.words(&[1, value]),
        Attribute::MaxRenewableLife(value) => output.words(&[2, value]),
        Attribute::Expiration(value) => output.words(&[3, value]),
        Attribute::PasswordExpiration(value) => output.words(&[4, value]),
        Attribute::LastSuccess(value) => output.words(&[5, value]),
        Attribute::LastFailed(value) => output.words(&[6, value]),
        Attribute::FailAuthCount(value) => output.words(&[7, value]),
        Attribute::Principal(ref name) => write_name(output.words(&[8]), name),
        Attribute::Keys(ref keys) => output.words(&[9]).list(keys, write_key),
        Attribute::Tagged(ref values) => output
            .words(&[10])
            .list(values, |output, value| output.short(value.kind).opaque(&value.contents)),
        Attribute::Length(length) => output.words(&[11]).short(length.cast_signed()),
        Attribute::Modifier(ref name) => write_name(output.words(&[12]), name),
        Attribute::ModificationTime(value) => output.words(&[13, value]),
        Attribute::LastPasswordChange(value) => output.words(&[15, value]),
        // For each of the unused attributes, a zero word encodes an empty value.
        Attribute::Unused(number) => output.words(&[number, 0]),
    }
}

fn write_name<'o>(output: &'o mut Output, name: &WireName) -> &'o mut Output {
    output
        .opaque(&name.realm)
        .list(&name.components, |output, (magic, part)| output.words(&[*magic]).opaque(part));
    output.words(&[name.kind])
}

fn write_key<'o>(output: &'o mut Output, key: &Key) -> &'o mut Output {
    let mut parts: Vec<(i16, &Octets)> = vec![(key.enctype, &key.contents)];
    parts.extend(key.salt.iter().map(|salt| (salt.kind, &salt.contents)));
    output.words(&[parts.len() as u32, key.kvno.into()]);
    output
        .list(&parts, |output, part| output.short(part.0))
        .list(&parts, |output, part| output.opaque(part.1))
}
