//! KRB-ERROR messages, which are not authenticated, and a request that provokes one.

use std::ptr::{null, null_mut};

use kreplica_dump::{Escaped, Timestamp};

use crate::sys::{self, Data, KrbError};
use crate::{Cause, Context, Result};

/// A KRB-ERROR.
#[derive(Debug)]
pub struct Refusal {
    /// The sender's words, safe to show.
    pub text: String,
    /// What its error number stands for.
    pub cause: Cause,
    /// The sender's clock.
    pub time: Timestamp,
}

impl Context {
    /// A KRB-ERROR whose text MIT's programs will show.
    pub fn encode_refusal(&self, text: &str) -> Result<Vec<u8>> {
        let server = self.principal("host/kreplica")?;
        let text = [text.as_bytes(), &[0]].concat();
        let error = KrbError {
            magic: 0,
            ctime: 0,
            cusec: 0,
            susec: 0,
            stime: Timestamp::now().0,
            error: sys::GENERIC_ERROR,
            client: null_mut(),
            server: server.raw,
            text: Data::of(&text),
            e_data: Data::of(&[]),
        };
        // SAFETY: the library only reads the structure, whose pointers outlive the call.
        self.output(|out| unsafe { (self.api.krb5_mk_error)(self.raw, &error, out) })
    }

    /// Reads a KRB-ERROR.
    pub fn decode_refusal(&self, message: &[u8]) -> Result<Refusal> {
        let mut raw = null_mut();
        // SAFETY: the library only reads the message. On success the structure is ours; it is
        // copied and then freed.
        let (text, number, time) = unsafe {
            self.check((self.api.krb5_rd_error)(self.raw, &Data::of(message), &mut raw))?;
            let fields = ((*raw).text.to_vec(), (*raw).error, Timestamp((*raw).stime));
            (self.api.krb5_free_error)(self.raw, raw);
            fields
        };
        let text = Escaped(text.strip_suffix(&[0]).unwrap_or(&text)).to_string();
        let code = sys::FIRST_PROTOCOL_ERROR.wrapping_add_unsigned(number);
        let text = match self.check(code) {
            Err(meaning) if number != sys::GENERIC_ERROR && meaning.to_string() != text => {
                format!("{meaning} {text}")
            }
            _ => text,
        };
        Ok(Refusal { text, cause: Cause::of(code), time })
    }

    /// An AS-REQ for a principal that does not exist. A KDC refuses it, and so tells its time.
    pub fn clock_probe(&self) -> Result<Vec<u8>> {
        self.login_request(b"kreplica-doctor/clock")
    }

    /// The first AS-REQ of a login. It proves nothing, so it cannot count as a failed attempt.
    pub fn login_request(&self, client: &[u8]) -> Result<Vec<u8>> {
        let client = self.principal(client)?;
        let mut state = null_mut();
        let mut flags = 0;
        // SAFETY: the state lives between its init and its free. The first step takes an empty
        // input, asks for no password, and gives a request and a realm that are both ours.
        unsafe {
            self.check((self.api.krb5_init_creds_init)(
                self.raw,
                client.raw,
                null(),
                null(),
                0,
                null(),
                &mut state,
            ))?;
            let mut realm = Data::of(&[]);
            let request = self.output(|out| {
                (self.api.krb5_init_creds_step)(
                    self.raw,
                    state,
                    &Data::of(&[]),
                    out,
                    &mut realm,
                    &mut flags,
                )
            });
            (self.api.krb5_free_data_contents)(self.raw, &mut realm);
            (self.api.krb5_init_creds_free)(self.raw, state);
            request
        }
    }
}
