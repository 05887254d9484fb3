use std::ops::BitOr;

/// A principal's flags. Bits that this crate has no name for are kept.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct Attributes(pub u32);

impl Attributes {
    /// No ticket is issued to or for the principal.
    pub const DISALLOW_ALL_TIX: Self = Self(0x40);
    /// The client must prove its password first. Lockout depends on this.
    pub const REQUIRES_PREAUTH: Self = Self(0x80);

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
