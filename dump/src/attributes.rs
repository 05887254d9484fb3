use std::borrow::Cow;
use std::ops::BitOr;
use std::str::FromStr;

use crate::Invalid;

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
    /// No postdated ticket is issued.
    pub const DISALLOW_POSTDATED: Self = Self(0x1);
    /// No forwardable ticket is issued.
    pub const DISALLOW_FORWARDABLE: Self = Self(0x2);
    /// A ticket for the principal cannot be had with a ticket-granting ticket.
    pub const DISALLOW_TGT_BASED: Self = Self(0x4);
    /// No renewable ticket is issued.
    pub const DISALLOW_RENEWABLE: Self = Self(0x8);
    /// No proxiable ticket is issued.
    pub const DISALLOW_PROXIABLE: Self = Self(0x10);
    /// No user-to-user ticket is issued for the principal.
    pub const DISALLOW_DUP_SKEY: Self = Self(0x20);
    /// No ticket is issued to or for the principal.
    pub const DISALLOW_ALL_TIX: Self = Self(0x40);
    /// The client must prove its password first. Lockout depends on this.
    pub const REQUIRES_PREAUTH: Self = Self(0x80);
    /// [`Self::REQUIRES_PREAUTH`], as MIT's header and [`Self::names`] spell it.
    pub const REQUIRES_PRE_AUTH: Self = Self(0x80);
    /// The client must preauthenticate with a hardware device.
    pub const REQUIRES_HW_AUTH: Self = Self(0x100);
    /// The password must be changed before the next login.
    pub const REQUIRES_PWCHANGE: Self = Self(0x200);
    /// No service ticket is issued for the principal.
    pub const DISALLOW_SVR: Self = Self(0x1000);
    /// The principal is a password-changing service, which expired passwords may reach.
    pub const PWCHANGE_SERVICE: Self = Self(0x2000);
    /// An old flag for single DES, which no current release acts on.
    pub const SUPPORT_DESMD5: Self = Self(0x4000);
    /// An old flag for new principals, which no current release acts on.
    pub const NEW_PRINC: Self = Self(0x8000);
    /// Tickets for the principal tell clients that they may delegate to it.
    pub const OK_AS_DELEGATE: Self = Self(0x10_0000);
    /// The principal may get forwardable tickets to itself in any user's name.
    pub const OK_TO_AUTH_AS_DELEGATE: Self = Self(0x20_0000);
    /// Tickets for the principal carry no PAC.
    pub const NO_AUTH_DATA_REQUIRED: Self = Self(0x40_0000);
    /// kadmind never gives out the principal's keys.
    pub const LOCKDOWN_KEYS: Self = Self(0x80_0000);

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

    /// Sets the flags of `other`.
    pub fn insert(&mut self, other: Self) {
        self.0 |= other.0;
    }

    /// Clears the flags of `other`.
    pub fn remove(&mut self, other: Self) {
        self.0 &= !other.0;
    }
}

/// Reads one flag as [`Attributes::names`] shows it, in upper or lower case.
impl FromStr for Attributes {
    type Err = Invalid;

    fn from_str(name: &str) -> Result<Self, Invalid> {
        Self::named(name).ok_or_else(|| {
            Invalid("a flag is one of MIT's names, like REQUIRES_PRE_AUTH or DISALLOW_SVR".into())
        })
    }
}

impl BitOr for Attributes {
    type Output = Self;

    fn bitor(self, other: Self) -> Self {
        Self(self.0 | other.0)
    }
}
