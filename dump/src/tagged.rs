//! Tagged ("TL") values, and the meaning of the common ones.

use crate::{Octets, Principal, PrincipalName, Timestamp};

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

    /// When an administrator last unlocked the account.
    pub fn last_admin_unlock(&self) -> Timestamp {
        self.tl_time(TlData::LAST_ADMIN_UNLOCK)
    }

    /// When the password was last changed.
    pub fn last_password_change(&self) -> Timestamp {
        self.tl_time(TlData::LAST_PASSWORD_CHANGE)
    }

    /// When the principal was last modified, and by whom.
    pub fn last_modification(&self) -> Option<(Timestamp, PrincipalName)> {
        let (time, name) = self.tl(TlData::LAST_MODIFIER)?.split_first_chunk()?;
        Some((
            Timestamp(u32::from_le_bytes(*time)),
            PrincipalName::parse(name.strip_suffix(&[0])?).ok()?,
        ))
    }

    /// The principal that this one is an alias of.
    pub fn alias_target(&self) -> Option<PrincipalName> {
        PrincipalName::parse(self.tl(TlData::ALIAS_TARGET)?.strip_suffix(&[0])?).ok()
    }

    fn tl_time(&self, kind: i16) -> Timestamp {
        let bytes = self.tl(kind).and_then(|bytes| bytes.try_into().ok());
        Timestamp(bytes.map_or(0, u32::from_le_bytes))
    }
}
