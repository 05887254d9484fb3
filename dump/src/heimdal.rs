//! Recognises what Heimdal writes. An MIT KDC can use none of it as it is.

use crate::{Principal, TlData};

pub(crate) const TEXT_DUMP: &str = "this is a Heimdal dump, which an MIT KDC cannot use as it is; \
    turn it into one for MIT with `kreplica import-heimdal`";

pub(crate) const EXPORT: &str = "this record comes from Heimdal's export in MIT's format. An MIT \
    KDC cannot use Heimdal's keys, even under the same master key, so nobody can log in from that \
    export; convert it with `kreplica import-heimdal` first";

/// Added to the error for a line of that export.
pub(crate) const IN_EXPORT: &str = "the file holds Heimdal's keys, which an MIT KDC cannot use; \
    convert it with `kreplica import-heimdal` first";

/// Heimdal's own format has a name, a space, then keys that open with `kvno:`.
pub(crate) fn is_text_dump(line: &[u8]) -> bool {
    let mut words = split_unescaped(line, b" ");
    words.next().is_some_and(|name| name.contains(&b'@'))
        && words.next().is_some_and(|keys| keys.first().is_some_and(u8::is_ascii_digit))
}

/// Splits a line of Heimdal's at each of `gaps` that has no backslash before it.
pub fn split_unescaped<'a>(line: &'a [u8], gaps: &'a [u8]) -> impl Iterator<Item = &'a [u8]> {
    let mut is_escaped = false;
    line.split(move |&byte| {
        let is_gap = !is_escaped && gaps.contains(&byte);
        is_escaped = !is_escaped && byte == b'\\';
        is_gap
    })
}

impl Principal {
    /// Whether the record has the marks of Heimdal's `kadmin dump -f MIT`, whose keys MIT cannot
    /// decrypt.
    ///
    /// Heimdal writes no tagged values but the two times. It gives the first one 8 bytes on a
    /// 64-bit machine, and it spells out the normal salt. MIT does neither.
    pub fn is_from_heimdal(&self) -> bool {
        let is_time = |value: &TlData| {
            matches!(value.kind, TlData::LAST_PASSWORD_CHANGE | TlData::LAST_MODIFIER)
        };
        let mut salts = self.keys.iter().filter_map(|key| key.salt.as_ref());
        self.tl_data.iter().all(is_time)
            && (self.tl(TlData::LAST_PASSWORD_CHANGE).is_some_and(|time| time.len() == 8)
                || salts.any(|salt| salt.kind == 0 && !salt.contents.is_empty()))
    }
}
