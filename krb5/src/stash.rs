//! Tries a stash file on a key from the database.

use std::path::Path;
use std::ptr::null;

use kreplica_dump::Key;
use zeroize::Zeroizing;

use crate::sys::{Data, EncData, Keyblock};
use crate::{Context, Error, Keytab, Result};

/// The first byte of a keytab.
const KEYTAB_MAGIC: u8 = 5;

impl Context {
    /// Whether a master key in the stash file decrypts `key`.
    pub fn stash_opens(&self, path: &Path, key: &Key) -> Result<bool> {
        let bytes = std::fs::read(path).map_err(|error| Error::Stash(error.into()))?;
        let mut bytes = Zeroizing::new(bytes);
        if bytes.first() == Some(&KEYTAB_MAGIC) {
            let keytab = Keytab::open(self, Some(path.as_os_str()))?;
            return Ok(keytab.visit(|entry| Ok(self.decrypts(&entry.key, key)))?.contains(&true));
        }
        // Before MIT 1.7, a stash was an enctype, a length and a key, in the host's byte order.
        let Some((&mut [a, b, c, d, e, f], rest)) = bytes.split_first_chunk_mut() else {
            return Ok(false);
        };
        let length = u32::from_ne_bytes([c, d, e, f]);
        let Some(contents) = rest.get_mut(..length as usize) else { return Ok(false) };
        let enctype = u16::from_ne_bytes([a, b]).into();
        Ok(self.decrypts(
            &Keyblock { magic: 0, enctype, length, contents: contents.as_mut_ptr() },
            key,
        ))
    }

    fn decrypts(&self, master: &Keyblock, key: &Key) -> bool {
        // The first two bytes are the length of the key inside.
        let ciphertext = key.contents.get(2..).unwrap_or_default();
        let mut plain = Zeroizing::new(vec![0u8; ciphertext.len()]);
        let input = EncData {
            magic: 0,
            enctype: master.enctype,
            kvno: 0,
            ciphertext: Data::of(ciphertext),
        };
        let mut output =
            Data { magic: 0, length: plain.len() as u32, data: plain.as_mut_ptr().cast() };
        // SAFETY: the library reads the key and the input, and writes within the output's length.
        unsafe { (self.api.krb5_c_decrypt)(self.raw, master, 0, null(), &input, &mut output) == 0 }
    }
}
