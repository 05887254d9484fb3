//! GSSAPI security contexts with the Kerberos mechanism, for RPCSEC_GSS.

use std::ffi::{c_int, c_void};
use std::ptr::{null, null_mut};
use std::time::Duration;

use kreplica_dump::{Escaped, Octets, PrincipalName};

use crate::library::{constants, library};
use crate::sys::Handle;
use crate::{Context, Error, Keytab, Result, Ticket};

#[repr(C)]
pub(crate) struct Buffer {
    pub length: usize,
    pub value: *mut c_void,
}

#[repr(C)]
pub(crate) struct Oid {
    pub length: u32,
    pub elements: *const u8,
}

const KERBEROS: &[u8] = b"\x2a\x86\x48\x86\xf7\x12\x01\x02\x02";
const PRINCIPAL_NAME: &[u8] = b"\x2a\x86\x48\x86\xf7\x12\x01\x02\x02\x01";

constants! {
    CONTINUE_NEEDED: u32 = 1, "GSS_S_CONTINUE_NEEDED";
    /// Mutual authentication, replay detection, confidentiality and integrity.
    FLAGS: u32 = 2 | 4 | 16 | 32,
        "GSS_C_MUTUAL_FLAG | GSS_C_REPLAY_FLAG | GSS_C_CONF_FLAG | GSS_C_INTEG_FLAG";
    MAJOR_STATUS: c_int = 1, "GSS_C_GSS_CODE";
    MINOR_STATUS: c_int = 2, "GSS_C_MECH_CODE";
}

type Minor = *mut u32;

library!(Gss from "libgssapi_krb5.so.2" {
    gss_accept_sec_context: unsafe extern "C" fn(
        Minor, *mut Handle, Handle, *const Buffer, Handle, *mut Handle, *mut *const Oid, *mut Buffer, *mut u32, *mut u32, *mut Handle,
    ) -> u32,
    gss_delete_sec_context: unsafe extern "C" fn(Minor, *mut Handle, *mut Buffer) -> u32,
    gss_display_name: unsafe extern "C" fn(Minor, Handle, *mut Buffer, *mut *const Oid) -> u32,
    gss_display_status: unsafe extern "C" fn(Minor, u32, c_int, *const Oid, *mut u32, *mut Buffer) -> u32,
    gss_get_mic: unsafe extern "C" fn(Minor, Handle, u32, *const Buffer, *mut Buffer) -> u32,
    gss_import_name: unsafe extern "C" fn(Minor, *const Buffer, *const Oid, *mut Handle) -> u32,
    gss_init_sec_context: unsafe extern "C" fn(
        Minor, Handle, *mut Handle, Handle, *const Oid, u32, u32, Handle, *const Buffer, *mut *const Oid, *mut Buffer, *mut u32, *mut u32,
    ) -> u32,
    gss_inquire_context: unsafe extern "C" fn(
        Minor, Handle, *mut Handle, *mut Handle, *mut u32, *mut *const Oid, *mut u32, *mut c_int, *mut c_int,
    ) -> u32,
    gss_krb5_import_cred: unsafe extern "C" fn(Minor, Handle, Handle, Handle, *mut Handle) -> u32,
    gss_release_buffer: unsafe extern "C" fn(Minor, *mut Buffer) -> u32,
    gss_release_cred: unsafe extern "C" fn(Minor, *mut Handle) -> u32,
    gss_release_name: unsafe extern "C" fn(Minor, *mut Handle) -> u32,
    gss_unwrap: unsafe extern "C" fn(Minor, Handle, *const Buffer, *mut Buffer, *mut c_int, *mut u32) -> u32,
    gss_verify_mic: unsafe extern "C" fn(Minor, Handle, *const Buffer, *const Buffer, *mut u32) -> u32,
    gss_wrap: unsafe extern "C" fn(Minor, Handle, c_int, u32, *const Buffer, *mut c_int, *mut Buffer) -> u32,
});

/// One end of a security context.
pub struct Security<'c> {
    gss: &'static Gss,
    context: &'c Context,
    raw: Handle,
    credential: Handle,
    /// An initiator's target and its ticket's cache. Both are null for an acceptor.
    target: Handle,
    cache: Handle,
    /// The name of an acceptor's keytab.
    keytab: Option<String>,
    is_complete: bool,
}

/// The two ends of a complete context.
pub struct Parties {
    /// The initiator.
    pub client: PrincipalName,
    /// The acceptor.
    pub server: PrincipalName,
    /// How long the ticket has left.
    pub lifetime: Duration,
}

/// Fails, saying what to install, unless the GSSAPI library is there.
pub fn require_gssapi() -> Result<()> {
    Gss::get().map(drop)
}

impl<'c> Security<'c> {
    /// The end that presents `ticket`.
    pub fn initiator(ticket: &mut Ticket<'c>) -> Result<Self> {
        let context @ Context { api, raw } = ticket.context;
        let mut this = Self::empty(context)?;
        let gss = this.gss;
        // SAFETY: the ticket's principals are valid. Each result is stored in `this`, which frees it.
        unsafe {
            context.check((api.krb5_cc_new_unique)(
                *raw,
                c"MEMORY".as_ptr(),
                null(),
                &mut this.cache,
            ))?;
            context.check((api.krb5_cc_initialize)(*raw, this.cache, ticket.creds.client))?;
            context.check((api.krb5_cc_store_cred)(*raw, this.cache, &mut ticket.creds))?;
            let server = context.name_of(ticket.creds.server)?;
            gss.check(|minor| {
                (gss.gss_import_name)(
                    minor,
                    &buffer(server.as_bytes()),
                    &oid(PRINCIPAL_NAME),
                    &mut this.target,
                )
            })?;
            gss.check(|minor| {
                (gss.gss_krb5_import_cred)(
                    minor,
                    this.cache,
                    null_mut(),
                    null_mut(),
                    &mut this.credential,
                )
            })?;
        }
        Ok(this)
    }

    /// The end that accepts a ticket for any key of `keytab`.
    pub fn acceptor(keytab: &Keytab<'c>) -> Result<Self> {
        let mut this = Self::empty(keytab.context)?;
        let gss = this.gss;
        // SAFETY: the library takes its own handle of the keytab. `this` frees the result.
        gss.check(|minor| unsafe {
            (gss.gss_krb5_import_cred)(
                minor,
                null_mut(),
                null_mut(),
                keytab.raw,
                &mut this.credential,
            )
        })
        .map_err(|error| keytab.explain_refusal(error))?;
        this.keytab = Some(keytab.name());
        Ok(this)
    }

    /// Takes the peer's token, and gives the token to send back. An initiator's first step takes an
    /// empty token.
    pub fn step(&mut self, token: &[u8]) -> Result<Vec<u8>> {
        let gss = self.gss;
        let input = buffer(token);
        let none = null_mut();
        let credential = self.credential;
        let target = self.target;
        let raw = &mut self.raw;
        // SAFETY: all handles are live or null where that is allowed, and the input is only read.
        let answer = gss.output(|minor, out| unsafe {
            let major = if target.is_null() {
                (gss.gss_accept_sec_context)(
                    minor,
                    raw,
                    credential,
                    &input,
                    none,
                    null_mut(),
                    null_mut(),
                    out,
                    null_mut(),
                    null_mut(),
                    null_mut(),
                )
            } else {
                (gss.gss_init_sec_context)(
                    minor,
                    credential,
                    raw,
                    target,
                    &oid(KERBEROS),
                    FLAGS,
                    0,
                    none,
                    &input,
                    null_mut(),
                    out,
                    null_mut(),
                    null_mut(),
                )
            };
            self.is_complete = major == 0;
            if major == CONTINUE_NEEDED { 0 } else { major }
        });
        answer.map_err(|error| match &self.keytab {
            Some(file) => Keytab::explain_refusal_by(file, error),
            None => error,
        })
    }

    /// Whether both ends are authenticated.
    pub fn is_complete(&self) -> bool {
        self.is_complete
    }

    /// Who the two ends are.
    pub fn parties(&self) -> Result<Parties> {
        let gss = self.gss;
        let mut names = [null_mut(); 2];
        let mut seconds = 0;
        let [client, server] = &mut names;
        // SAFETY: the library refuses a null context. On success both names are ours; each is
        // shown and then released.
        let [client, server] = unsafe {
            gss.check(|minor| {
                (gss.gss_inquire_context)(
                    minor,
                    self.raw,
                    client,
                    server,
                    &mut seconds,
                    null_mut(),
                    null_mut(),
                    null_mut(),
                    null_mut(),
                )
            })?;
            names.map(|mut name| {
                let text =
                    gss.output(|minor, out| (gss.gss_display_name)(minor, name, out, null_mut()));
                (gss.gss_release_name)(&mut 0, &mut name);
                PrincipalName::parse(&text?).map_err(Error::Name)
            })
        };
        Ok(Parties {
            client: client?,
            server: server?,
            lifetime: Duration::from_secs(seconds.into()),
        })
    }

    /// A signature of `data`.
    pub fn sign(&mut self, data: &[u8]) -> Result<Vec<u8>> {
        // SAFETY: the library refuses a null context, and only reads the input.
        self.gss.output(|minor, out| unsafe {
            (self.gss.gss_get_mic)(minor, self.raw, 0, &buffer(data), out)
        })
    }

    /// Checks the peer's signature of `data`.
    pub fn verify(&mut self, data: &[u8], signature: &[u8]) -> Result<()> {
        // SAFETY: as in `sign`.
        self.gss.check(|minor| unsafe {
            (self.gss.gss_verify_mic)(
                minor,
                self.raw,
                &buffer(data),
                &buffer(signature),
                null_mut(),
            )
        })
    }

    /// Encrypts.
    pub fn seal(&mut self, data: &[u8]) -> Result<Vec<u8>> {
        let mut is_encrypted = 0;
        // SAFETY: as in `sign`.
        let token = self.gss.output(|minor, out| unsafe {
            (self.gss.gss_wrap)(minor, self.raw, 1, 0, &buffer(data), &mut is_encrypted, out)
        })?;
        encrypted(is_encrypted, token)
    }

    /// Decrypts, and refuses what was only signed.
    pub fn unseal(&mut self, token: &[u8]) -> Result<Octets> {
        let mut is_encrypted = 0;
        let mut token = token.to_vec();
        let input = Buffer { length: token.len(), value: token.as_mut_ptr().cast() };
        // SAFETY: the library refuses a null context. It may rearrange the token, so it has a copy.
        let data = self.gss.output(|minor, out| unsafe {
            (self.gss.gss_unwrap)(minor, self.raw, &input, out, &mut is_encrypted, null_mut())
        })?;
        encrypted(is_encrypted, data).map(Octets::from)
    }

    fn empty(context: &'c Context) -> Result<Self> {
        let none = null_mut();
        Ok(Self {
            gss: Gss::get()?,
            context,
            raw: none,
            credential: none,
            target: none,
            cache: none,
            keytab: None,
            is_complete: false,
        })
    }
}

impl Drop for Security<'_> {
    fn drop(&mut self) {
        // SAFETY: each handle is ours, or null, which the GSSAPI calls refuse or pass over.
        unsafe {
            (self.gss.gss_delete_sec_context)(&mut 0, &mut self.raw, null_mut());
            (self.gss.gss_release_cred)(&mut 0, &mut self.credential);
            (self.gss.gss_release_name)(&mut 0, &mut self.target);
            if !self.cache.is_null() {
                (self.context.api.krb5_cc_destroy)(self.context.raw, self.cache);
            }
        }
    }
}

impl Gss {
    /// Makes a call. Any status but "complete" is an error, which includes the status for a
    /// replayed token.
    fn check(&self, call: impl FnOnce(Minor) -> u32) -> Result<()> {
        let mut minor = 0;
        let (code, kind) = match (call(&mut minor), minor) {
            (0, _) => return Ok(()),
            (major, 0) => (major, MAJOR_STATUS),
            (_, minor) => (minor, MINOR_STATUS),
        };
        let mut text = buffer(&[]);
        // SAFETY: the library fills the buffer or leaves it empty.
        let message = unsafe {
            (self.gss_display_status)(&mut 0, code, kind, null(), &mut 0, &mut text);
            Escaped(&self.take(text)).to_string()
        };
        Err(Error::Library { code: code.cast_signed(), message })
    }

    fn output(&self, call: impl FnOnce(Minor, *mut Buffer) -> u32) -> Result<Vec<u8>> {
        let mut out = buffer(&[]);
        let outcome = self.check(|minor| call(minor, &mut out));
        // SAFETY: the call fills the buffer or leaves it empty, even when it fails.
        let bytes = unsafe { self.take(out) };
        outcome.map(|()| bytes)
    }

    /// # Safety
    /// `filled` is empty, or the library's and not yet released.
    unsafe fn take(&self, mut filled: Buffer) -> Vec<u8> {
        if filled.value.is_null() {
            return Vec::new();
        }
        // SAFETY: the caller vouches for it, and it is copied before it is released.
        unsafe {
            let bytes =
                std::slice::from_raw_parts(filled.value.cast::<u8>(), filled.length).to_vec();
            (self.gss_release_buffer)(&mut 0, &mut filled);
            bytes
        }
    }
}

fn encrypted(is_encrypted: c_int, bytes: Vec<u8>) -> Result<Vec<u8>> {
    if is_encrypted == 0 {
        Err(Error::Unusable("a message is not encrypted".into()))
    } else {
        Ok(bytes)
    }
}

/// Points at `bytes`, for the library to read. The result must not outlive them.
fn buffer(bytes: &[u8]) -> Buffer {
    Buffer {
        length: bytes.len(),
        value: if bytes.is_empty() { null_mut() } else { bytes.as_ptr().cast_mut().cast() },
    }
}

fn oid(bytes: &'static [u8]) -> Oid {
    Oid { length: bytes.len() as u32, elements: bytes.as_ptr() }
}
