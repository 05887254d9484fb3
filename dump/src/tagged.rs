//! Tagged ("TL") values, and the meaning of the common ones.

use crate::{Attributes, Invalid, Octets, Principal, PrincipalName, Timestamp};

/// A tagged value of a principal or policy.
#[derive(Clone, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct TlData {
    /// The type. A negative one marks a value that stays on its own KDC.
    pub kind: i16,
    /// The value. Password history and master key data hold keys.
    pub contents: Octets,
}

impl TlData {
    /// When the password was last changed.
    pub const LAST_PASSWORD_CHANGE: i16 = 1;
    /// When and by whom the principal was last modified.
    pub const LAST_MODIFIER: i16 = 2;
    /// kadmin's data: the policy name and the password history.
    pub const KADMIN_DATA: i16 = 3;
    /// The version of the master key that the keys are under.
    pub const MASTER_KEY_VERSION: i16 = 8;
    /// String attributes.
    pub const STRING_ATTRIBUTES: i16 = 11;
    /// The target of an alias.
    pub const ALIAS_TARGET: i16 = 12;
    /// When an administrator last unlocked the account.
    pub const LAST_ADMIN_UNLOCK: i16 = 1792;

    /// Whether the value is one that is never replicated.
    pub fn is_local(&self) -> bool {
        self.kind < 0
    }
}

impl Principal {
    /// An alias of `target`, as MIT 1.22's `add_alias` makes it. Earlier releases take it for a
    /// disabled principal. kadmin wants a [last modification](Self::set_last_modification) too.
    pub fn alias(name: PrincipalName, target: &PrincipalName) -> Self {
        let mut alias = Self { name, attributes: Attributes::DISALLOW_ALL_TIX, ..Self::default() };
        alias.set_alias_target(Some(target));
        alias
    }

    /// The first tagged value of a type, which is the one that MIT uses.
    pub fn tl(&self, kind: i16) -> Option<&[u8]> {
        self.tl_data.iter().find(|value| value.kind == kind).map(|value| &value.contents[..])
    }

    /// Replaces the tagged value of a type. A new type goes to the front, as with MIT.
    pub fn set_tl(&mut self, kind: i16, contents: impl Into<Octets>) {
        let contents = contents.into();
        match self.tl_data.iter_mut().find(|value| value.kind == kind) {
            Some(value) => value.contents = contents,
            None => self.tl_data.insert(0, TlData { kind, contents }),
        }
    }

    /// The string attributes, as key and value.
    pub fn strings(&self) -> impl Iterator<Item = (&[u8], &[u8])> {
        let data = self.tl(TlData::STRING_ATTRIBUTES).unwrap_or_default();
        let mut texts =
            data.split_inclusive(|&byte| byte == 0).map_while(|text| text.strip_suffix(&[0]));
        std::iter::from_fn(move || texts.next().zip(texts.next()))
    }

    /// The value of a string attribute.
    pub fn string(&self, key: impl AsRef<[u8]>) -> Option<&[u8]> {
        self.strings().find(|(found, _)| *found == key.as_ref()).map(|(_, value)| value)
    }

    /// Sets a string attribute, as kadmin's `set_string` does. It fails, and changes nothing, if
    /// either part holds a NUL or if all the attributes would pass MIT's 65,535 bytes.
    pub fn set_string(
        &mut self,
        key: impl AsRef<[u8]>,
        value: impl AsRef<[u8]>,
    ) -> Result<(), Invalid> {
        let key = key.as_ref();
        let value = value.as_ref();
        if key.contains(&0) || value.contains(&0) {
            return Err(Invalid("a string attribute cannot hold a NUL".into()));
        }
        let updated = self.strings().map(|old| if old.0 == key { (key, value) } else { old });
        let added = self.string(key).is_none().then_some((key, value));
        let data = string_data(updated.chain(added));
        if data.len() > u16::MAX.into() {
            return Err(Invalid("the string attributes would pass 65,535 bytes".into()));
        }
        self.set_tl(TlData::STRING_ATTRIBUTES, data);
        Ok(())
    }

    /// Removes a string attribute, as kadmin's `del_string` does. False if there was none.
    pub fn remove_string(&mut self, key: impl AsRef<[u8]>) -> bool {
        let is_there = self.string(&key).is_some();
        if is_there {
            let data = string_data(self.strings().filter(|(found, _)| *found != key.as_ref()));
            self.set_tl(TlData::STRING_ATTRIBUTES, data);
        }
        is_there
    }

    /// When an administrator last unlocked the account.
    pub fn last_admin_unlock(&self) -> Timestamp {
        self.tl_time(TlData::LAST_ADMIN_UNLOCK)
    }

    /// Sets when an administrator last unlocked the account. A KDC ignores earlier failures.
    pub fn set_last_admin_unlock(&mut self, time: Timestamp) {
        self.set_tl(TlData::LAST_ADMIN_UNLOCK, time.0.to_le_bytes());
    }

    /// When the password was last changed.
    pub fn last_password_change(&self) -> Timestamp {
        self.tl_time(TlData::LAST_PASSWORD_CHANGE)
    }

    /// Sets when the password was last changed. The password's expiry does not follow.
    pub fn set_last_password_change(&mut self, time: Timestamp) {
        self.set_tl(TlData::LAST_PASSWORD_CHANGE, time.0.to_le_bytes());
    }

    /// When the principal was last modified, and by whom.
    pub fn last_modification(&self) -> Option<(Timestamp, PrincipalName)> {
        let (time, name) = self.tl(TlData::LAST_MODIFIER)?.split_first_chunk()?;
        Some((
            Timestamp(u32::from_le_bytes(*time)),
            PrincipalName::parse(name.strip_suffix(&[0])?).ok()?,
        ))
    }

    /// Sets when the principal was last modified, and by whom. kadmin's `getprinc` fails on a
    /// principal that lacks this.
    pub fn set_last_modification(&mut self, time: Timestamp, by: &PrincipalName) {
        self.set_tl(TlData::LAST_MODIFIER, modifier_bytes(time, by));
    }

    /// The principal that this one is an alias of.
    pub fn alias_target(&self) -> Option<PrincipalName> {
        PrincipalName::parse(self.tl(TlData::ALIAS_TARGET)?.strip_suffix(&[0])?).ok()
    }

    /// Sets or clears the target, and changes nothing else. [`Self::alias`] makes a whole alias.
    pub fn set_alias_target(&mut self, target: Option<&PrincipalName>) {
        match target {
            Some(target) => self.set_tl(TlData::ALIAS_TARGET, [target.as_bytes(), &[0]].concat()),
            None => self.tl_data.retain(|value| value.kind != TlData::ALIAS_TARGET),
        }
    }

    fn tl_time(&self, kind: i16) -> Timestamp {
        let bytes = self.tl(kind).and_then(|bytes| bytes.try_into().ok());
        Timestamp(bytes.map_or(0, u32::from_le_bytes))
    }
}

pub(crate) fn modifier_bytes(at: Timestamp, by: &PrincipalName) -> Vec<u8> {
    [&at.0.to_le_bytes(), by.as_bytes(), &[0]].concat()
}

/// Each key and each value ends in a NUL.
fn string_data<'a>(pairs: impl Iterator<Item = (&'a [u8], &'a [u8])>) -> Vec<u8> {
    pairs.flat_map(|(key, value)| [key, &[0], value, &[0]]).flatten().copied().collect()
}
