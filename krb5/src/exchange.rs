//! The Kerberos messages of a kprop connection: AP-REQ and AP-REP, KRB-SAFE and KRB-PRIV.

use std::net::IpAddr;
use std::ptr::{null, null_mut};

use kreplica_dump::{Octets, PrincipalName, Timestamp};

use crate::sys::{self, Address, Data, Handle, Transform};
use crate::{Context, Keytab, Result, Ticket};

/// A `krb5_auth_context`, with sequence numbers on.
pub struct Exchange<'c> {
    context: &'c Context,
    raw: Handle,
}

/// What an AP-REQ has proved.
#[derive(Debug)]
pub struct Authenticated {
    /// Who sent it.
    pub client: PrincipalName,
    /// The principal whose key in the keytab opened the ticket.
    pub server: PrincipalName,
    /// The ticket's encryption type.
    pub enctype: i32,
    /// The authenticator's time.
    pub time: Timestamp,
    /// Its microseconds.
    pub microseconds: u32,
    /// The authenticator as it was sent.
    pub ciphertext: Vec<u8>,
    /// The length of the checksum that ends it.
    pub checksum_bytes: usize,
}

impl<'c> Exchange<'c> {
    /// `local` is this end's address. The peer's is not checked, so NAT is no obstacle.
    pub fn new(context: &'c Context, local: IpAddr) -> Result<Self> {
        let (kind, mut bytes) = match local.to_canonical() {
            IpAddr::V4(address) => (sys::ADDRESS_INET, address.octets().to_vec()),
            IpAddr::V6(address) => (sys::ADDRESS_INET6, address.octets().to_vec()),
        };
        let address = Address {
            magic: 0,
            addrtype: kind,
            length: bytes.len() as u32,
            contents: bytes.as_mut_ptr(),
        };
        let Context { api, raw } = context;
        let mut exchange = Self { context, raw: null_mut() };
        // SAFETY: the result is owned by the `Exchange`, and the library copies the address.
        unsafe {
            context.check((api.krb5_auth_con_init)(*raw, &mut exchange.raw))?;
            context.check((api.krb5_auth_con_setflags)(*raw, exchange.raw, sys::DO_SEQUENCE))?;
            context.check((api.krb5_auth_con_setaddrs)(*raw, exchange.raw, &address, null()))?;
        }
        Ok(exchange)
    }

    /// The client's AP-REQ, which asks the server to prove itself too.
    pub fn request(&mut self, ticket: &mut Ticket<'_>) -> Result<Vec<u8>> {
        let Context { api, raw } = self.context;
        // SAFETY: all handles are live, and the auth context exists, so it is not replaced.
        self.context.output(|out| unsafe {
            (api.krb5_mk_req_extended)(
                *raw,
                &mut self.raw,
                sys::MUTUAL_REQUIRED,
                null(),
                &mut ticket.creds,
                out,
            )
        })
    }

    /// Checks the server's AP-REP.
    pub fn confirm(&mut self, reply: &[u8]) -> Result<()> {
        let Context { api, raw } = self.context;
        let mut part = null_mut();
        // SAFETY: the library only reads the reply. Its result is ours or null, and is freed.
        unsafe {
            let code = (api.krb5_rd_rep)(*raw, self.raw, &Data::of(reply), &mut part);
            (api.krb5_free_ap_rep_enc_part)(*raw, part);
            self.context.check(code)
        }
    }

    /// Checks an AP-REQ against any key of the keytab. The caller must check it for a replay.
    pub fn accept(&mut self, request: &[u8], keytab: &Keytab<'_>) -> Result<Authenticated> {
        let context @ Context { api, raw } = self.context;
        let request = Data::of(request);
        let mut ticket = null_mut();
        let mut plain = null_mut();
        let mut decoded = null_mut();
        let mut checksum_bytes = 0;
        // SAFETY: the library only reads the request. Each result is ours on success, and is read
        // and then freed. An accepted ticket has its decrypted part.
        unsafe {
            context
                .check((api.krb5_rd_req)(
                    *raw,
                    &mut self.raw,
                    &request,
                    null_mut(),
                    keytab.raw,
                    null_mut(),
                    &mut ticket,
                ))
                .map_err(|error| keytab.explain_refusal(error))?;
            let client = context.name_of((*(*ticket).enc_part2).client);
            let server = context.name_of((*ticket).server);
            let enctype = (*ticket).enc_part.enctype;
            (api.krb5_free_ticket)(*raw, ticket);

            context.check((api.krb5_auth_con_getauthenticator)(*raw, self.raw, &mut plain))?;
            let time = Timestamp((*plain).ctime);
            let microseconds = (*plain).cusec;
            (api.krb5_free_authenticator)(*raw, plain);

            // MIT's own decoder is used, so that the replay cache sees the same ciphertext that the
            // library has checked.
            context.check((api.decode_krb5_ap_req)(&request, &mut decoded))?;
            let ciphertext = (*decoded).authenticator.ciphertext.to_vec();
            let used = (*decoded).authenticator.enctype;
            (api.krb5_free_ap_req)(*raw, decoded);
            context.check((api.krb5_c_crypto_length)(
                *raw,
                used,
                sys::CRYPTO_TYPE_CHECKSUM,
                &mut checksum_bytes,
            ))?;
            Ok(Authenticated {
                client: client?,
                server: server?,
                enctype,
                time,
                microseconds,
                ciphertext,
                checksum_bytes: checksum_bytes as usize,
            })
        }
    }

    /// The server's AP-REP.
    pub fn reply(&mut self) -> Result<Vec<u8>> {
        // SAFETY: both handles are live.
        self.context.output(|out| unsafe {
            (self.context.api.krb5_mk_rep)(self.context.raw, self.raw, out)
        })
    }

    /// Makes each KRB-PRIV from here on depend on the one before.
    pub fn start_chaining(&mut self) -> Result<()> {
        // SAFETY: both handles are live.
        self.context.check(unsafe {
            (self.context.api.krb5_auth_con_initivector)(self.context.raw, self.raw)
        })
    }

    /// Makes a KRB-SAFE.
    pub fn sign(&mut self, data: &[u8]) -> Result<Vec<u8>> {
        self.transform(self.context.api.krb5_mk_safe, data)
    }

    /// Checks a KRB-SAFE, and gives its data.
    pub fn verify(&mut self, message: &[u8]) -> Result<Vec<u8>> {
        self.transform(self.context.api.krb5_rd_safe, message)
    }

    /// Makes a KRB-PRIV.
    pub fn seal(&mut self, data: &[u8]) -> Result<Vec<u8>> {
        self.transform(self.context.api.krb5_mk_priv, data)
    }

    /// Opens a KRB-PRIV.
    pub fn unseal(&mut self, message: &[u8]) -> Result<Octets> {
        self.transform(self.context.api.krb5_rd_priv, message).map(Octets::from)
    }

    fn transform(&mut self, function: Transform, input: &[u8]) -> Result<Vec<u8>> {
        // SAFETY: each of the four only reads its input, and needs no replay data with these flags.
        self.context.output(|out| unsafe {
            function(self.context.raw, self.raw, &Data::of(input), out, null_mut())
        })
    }
}

impl Drop for Exchange<'_> {
    fn drop(&mut self) {
        // SAFETY: it is ours or null.
        unsafe { (self.context.api.krb5_auth_con_free)(self.context.raw, self.raw) };
    }
}
