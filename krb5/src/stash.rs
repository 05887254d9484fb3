//! Master keys: reading them from a stash file, and using them.

use std::ffi::OsString;
use std::fs::File;
use std::io::{self, Read};
use std::path::Path;
use std::ptr::null;

use kreplica_dump::{Key, PrincipalName};
use zeroize::Zeroizing;

use crate::sys::{Data, EncData, Keyblock, KeytabEntry};
use crate::{Context, Error, Keytab, Result};

/// The first byte of a keytab.
const KEYTAB_MAGIC: u8 = 5;
/// Enough to tell a file's form, and more than any file of one key has.
const START_BYTES: usize = 4096;

/// A master key. It is wiped when dropped, and has no `Debug`.
pub struct MasterKey {
    /// The principal that a keytab has it under.
    pub name: Option<PrincipalName>,
    /// Its version, which only a keytab gives.
    pub version: Option<u32>,
    /// Its encryption type.
    pub enctype: i32,
    bytes: Zeroizing<Vec<u8>>,
}

impl MasterKey {
    /// A key that has no name or version.
    pub fn bare(enctype: i32, bytes: Zeroizing<Vec<u8>>) -> Self {
        Self { name: None, version: None, enctype, bytes }
    }

    /// Points at the key, for the library to read. The result must not outlive it.
    fn block(&self) -> Keyblock {
        let Data { length, data, .. } = Data::of(&self.bytes);
        Keyblock { magic: 0, enctype: self.enctype, length, contents: data.cast() }
    }
}

/// The start of a file of keys, which is all of one that is no keytab.
pub fn read_key_file(path: &Path) -> Result<Zeroizing<Vec<u8>>> {
    let read = || {
        if !path.metadata()?.is_file() {
            return Err(io::Error::other("it is not a regular file"));
        }
        // With room to spare, the buffer never moves and leaves no copy behind.
        let mut bytes = Zeroizing::new(Vec::with_capacity(2 * START_BYTES));
        File::open(path)?.take(START_BYTES as u64).read_to_end(&mut bytes)?;
        Ok(bytes)
    };
    read().map_err(|error| Error::Stash(error.into()))
}

impl Context {
    /// Whether a master key in the stash file decrypts `key`.
    pub fn stash_opens(&self, path: &Path, key: &Key) -> Result<bool> {
        // The first two bytes are the length of the key inside.
        let encrypted = key.contents.get(2..).unwrap_or_default();
        let masters = self.master_keys(path)?;
        Ok(masters.iter().any(|master| self.decrypt(master, 0, encrypted).is_some()))
    }

    /// The keys in a stash file. There are none if it has no known form.
    pub fn master_keys(&self, path: &Path) -> Result<Vec<MasterKey>> {
        let bytes = read_key_file(path)?;
        if bytes.first() != Some(&KEYTAB_MAGIC) {
            return Ok(old_stash(&bytes).into_iter().collect());
        }
        // Without the type, MIT takes whatever is before a colon in the path for one.
        let name = OsString::from_iter(["FILE:".as_ref(), path.as_os_str()]);
        Keytab::open(self, Some(&name))?.visit(|entry| self.copy_of(entry))
    }

    fn copy_of(&self, entry: &KeytabEntry) -> Result<MasterKey> {
        let key = Data { magic: 0, length: entry.key.length, data: entry.key.contents.cast() };
        // SAFETY: the entry's key and principal are valid while it is visited.
        unsafe {
            Ok(MasterKey {
                bytes: Zeroizing::new(key.to_vec()),
                name: Some(self.name_of(entry.principal)?),
                version: Some(entry.vno),
                enctype: entry.key.enctype,
            })
        }
    }

    /// Whether the library has the key's enctype, and the key fits it.
    pub fn can_encrypt(&self, master: &MasterKey) -> bool {
        self.encrypt(master, 0, &[0]).is_ok()
    }

    /// `None` unless `encrypted` is whole, and was encrypted with this key and usage. Triple DES
    /// leaves its padding on the result.
    pub fn decrypt(
        &self,
        master: &MasterKey,
        usage: i32,
        encrypted: &[u8],
    ) -> Option<Zeroizing<Vec<u8>>> {
        let mut clear = Zeroizing::new(vec![0u8; encrypted.len()]);
        let ciphertext = Data::of(encrypted);
        let input = EncData { magic: 0, enctype: master.enctype, kvno: 0, ciphertext };
        let mut output = Data::for_output(&mut clear);
        // SAFETY: the library reads the key and the input, and writes within the output's length.
        let code = unsafe {
            (self.api.krb5_c_decrypt)(self.raw, &master.block(), usage, null(), &input, &mut output)
        };
        clear.truncate(output.length as usize);
        (code == 0).then_some(clear)
    }

    /// Encrypts `clear` with a key usage.
    pub fn encrypt(&self, master: &MasterKey, usage: i32, clear: &[u8]) -> Result<Vec<u8>> {
        let mut length = 0;
        // SAFETY: the library only writes the length.
        self.check(unsafe {
            (self.api.krb5_c_encrypt_length)(self.raw, master.enctype, clear.len(), &mut length)
        })?;
        // The library copies the clear bytes here, and then encrypts them in place.
        let mut encrypted = Zeroizing::new(vec![0u8; length]);
        let ciphertext = Data::for_output(&mut encrypted);
        let mut output = EncData { magic: 0, enctype: 0, kvno: 0, ciphertext };
        let input = Data::of(clear);
        // SAFETY: the library reads the key and the input, and writes within the output's length.
        self.check(unsafe {
            (self.api.krb5_c_encrypt)(self.raw, &master.block(), usage, null(), &input, &mut output)
        })?;
        encrypted.truncate(output.ciphertext.length as usize);
        Ok(encrypted.to_vec())
    }
}

/// Before MIT 1.7, a stash was an enctype, a length and a key, in the byte order of its host.
fn old_stash(bytes: &[u8]) -> Option<MasterKey> {
    let (&[a, b, c, d, e, f], rest) = bytes.split_first_chunk()?;
    let little = (u16::from_le_bytes([a, b]), u32::from_le_bytes([c, d, e, f]));
    let big = (u16::from_be_bytes([a, b]), u32::from_be_bytes([c, d, e, f]));
    [little, big].into_iter().find_map(|(enctype, length)| {
        let key = rest.get(..length as usize)?;
        Some(MasterKey::bare(enctype.into(), Zeroizing::new(key.to_vec())))
    })
}
