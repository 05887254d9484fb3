//! kadmin's tagged value: in XDR, a version, the policy name, flags, and the password history.

use crate::{Key, PolicyName, Principal, Salt, TlData};

const VERSION: [u8; 4] = [0x12, 0x34, 0x5c, 0x01];
/// The flag which says that a policy applies.
const HAS_POLICY: u32 = 0x800;

/// The passwords that a principal may not use again.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct PasswordHistory {
    /// The version of the `kadmin/history` key that they are encrypted under.
    pub key_version: u32,
    /// The keys of each old password.
    pub passwords: Vec<Vec<Key>>,
}

impl Principal {
    /// The name of the principal's policy.
    pub fn policy(&self) -> Option<PolicyName> {
        PolicyName::parse(self.kadmin_data()?.bytes()?.strip_suffix(&[0])?).ok()
    }

    /// Sets or clears the policy, and keeps the password history.
    pub fn set_policy(&mut self, policy: Option<&PolicyName>) {
        let blank = || with_policy(&[&VERSION[..], &[0; 20]].concat(), Some(policy?));
        if let Some(data) =
            self.tl(TlData::KADMIN_DATA).and_then(|data| with_policy(data, policy)).or_else(blank)
        {
            self.set_tl(TlData::KADMIN_DATA, data);
        }
    }

    /// The password history. `None` if kadmin's data is absent or cannot be read.
    pub fn password_history(&self) -> Option<PasswordHistory> {
        let mut data = self.kadmin_data()?;
        let _name = data.bytes()?;
        let _flags = data.word()?;
        let _next = data.word()?;
        let key_version = data.word()?;
        let passwords = (0..data.word()?)
            .map(|_| (0..data.word()?).map(|_| data.key()).collect())
            .collect::<Option<_>>()?;
        Some(PasswordHistory { key_version, passwords })
    }

    fn kadmin_data(&self) -> Option<Xdr<'_>> {
        self.tl(TlData::KADMIN_DATA)?.strip_prefix(&VERSION).map(Xdr)
    }
}

/// kadmin's data with another policy, or with none. `None` if it cannot be read.
pub(crate) fn with_policy(data: &[u8], policy: Option<&PolicyName>) -> Option<Vec<u8>> {
    let mut data = Xdr(data.strip_prefix(&VERSION)?);
    let _old_name = data.bytes()?;
    let flags = data.word()?;
    let (name, length, flags) = match policy {
        Some(name) => (name.as_bytes(), name.as_bytes().len() + 1, flags | HAS_POLICY),
        None => (&[][..], 0, flags & !HAS_POLICY),
    };
    let padding = &[0; 4][..length.next_multiple_of(4) - name.len()];
    Some(
        [&VERSION, &(length as u32).to_be_bytes(), name, padding, &flags.to_be_bytes(), data.0]
            .concat(),
    )
}

struct Xdr<'a>(&'a [u8]);

impl<'a> Xdr<'a> {
    fn word(&mut self) -> Option<u32> {
        self.0.split_off(..4)?.try_into().ok().map(u32::from_be_bytes)
    }

    fn bytes(&mut self) -> Option<&'a [u8]> {
        let length = self.word()? as usize;
        self.0.split_off(..length.checked_next_multiple_of(4)?)?.get(..length)
    }

    fn key(&mut self) -> Option<Key> {
        let [parts, kvno, enctype, kind, _length, _salt_length] = [(); 6].map(|()| self.word());
        let contents = self.bytes()?.into();
        let salt = self.bytes()?.into();
        let salt = (parts? > 1).then_some(Salt { kind: kind? as i16, contents: salt });
        Some(Key { kvno: kvno? as u16, enctype: enctype? as i16, contents, salt })
    }
}
