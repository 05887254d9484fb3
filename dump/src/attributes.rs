use std::borrow::Cow;
use std::ops::BitOr;

/// MIT's name for each flag, by bit number.
const NAMES: [&str; 24] = [
    "DISALLOW_POSTDATED",
    "DISALLOW_FORWARDABLE",
    "DISALLOW_TGT_BASED",
    "DISALLOW_RENEWABLE",
    "DISALLOW_PROXIABLE",
    "DISALLOW_DUP_SKEY",
    "DISALLOW_ALL_TIX",
    "REQUIRES_PRE_AUTH",
    "REQUIRES_HW_AUTH",
    "REQUIRES_PWCHANGE",
    "",
    "",
    "DISALLOW_SVR",
    "PWCHANGE_SERVICE",
    "SUPPORT_DESMD5",
    "NEW_PRINC",
    "",
    "",
    "",
    "",
    "OK_AS_DELEGATE",
    "OK_TO_AUTH_AS_DELEGATE",
    "NO_AUTH_DATA_REQUIRED",
    "LOCKDOWN_KEYS",
];

/// A principal's flags. Bits that this crate has no name for are kept.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct Attributes(pub u32);

impl Attributes {
    /// No ticket is issued to or for the principal.
    pub const DISALLOW_ALL_TIX: Self = Self(0x40);
    /// The client must prove its password first. Lockout depends on this.
    pub const REQUIRES_PREAUTH: Self = Self(0x80);

    /// The flags that are set, by MIT's names. One without a name is shown like `0x00000400`.
    pub fn names(self) -> impl Iterator<Item = String> {
        (0..32).filter(move |bit| self.0 & 1 << bit != 0).map(|bit| Self::name_of_bit(bit).into())
    }

    /// The flag that [`Self::names`] shows by this name, in upper or lower case.
    pub(crate) fn named(name: &str) -> Option<Self> {
        let bit = (0..32).find(|&bit| Self::name_of_bit(bit).eq_ignore_ascii_case(name));
        bit.map(|bit| Self(1 << bit))
    }

    fn name_of_bit(bit: usize) -> Cow<'static, str> {
        let name = NAMES.get(bit).filter(|name| !name.is_empty());
        name.map_or_else(|| format!("{:#010x}", 1u32 << bit).into(), |&name| name.into())
    }

    /// Whether every flag of `other` is set.
    pub fn contains(self, other: Self) -> bool {
        self.0 & other.0 == other.0
    }
}

impl BitOr for Attributes {
    type Output = Self;

    fn bitor(self, other: Self) -> Self {
        Self(self.0 | other.0)
    }
}
