//! ONC RPC (RFC 5531) over TCP, and the envelopes of RPCSEC_GSS (RFC 2203).

use std::io::{self, Read};

use super::kprop::{read_bounded, read_word};
use super::xdr::{Input, Output};
use crate::Malformed;

const RPC_VERSION: u32 = 2;
const CALL: u32 = 0;
const REPLY: u32 = 1;
const AUTH_NONE: u32 = 0;
const RPCSEC_GSS: u32 = 6;
const LAST_FRAGMENT: u32 = 1 << 31;

/// The RPCSEC_GSS service that encrypts.
pub const PRIVACY: u32 = 3;
/// Sequence numbers stay below this.
pub const MAX_SEQUENCE: u32 = 1 << 31;

/// What a call does to its security context.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[allow(missing_docs, reason = "named as in RFC 2203")]
pub enum Control {
    Data,
    Init,
    ContinueInit,
    Destroy,
}

/// An RPCSEC_GSS credential.
#[derive(Clone, Debug, PartialEq, Eq)]
#[allow(missing_docs, reason = "named as in RFC 2203")]
pub struct Credential {
    pub control: Control,
    pub sequence: u32,
    pub service: u32,
    pub handle: Vec<u8>,
}

/// The part of a call that comes before the verifier, and that the verifier signs.
#[derive(Clone, Debug, PartialEq, Eq)]
#[allow(missing_docs, reason = "named as in RFC 5531")]
pub struct CallHeader {
    pub xid: u32,
    pub program: u32,
    pub version: u32,
    pub procedure: u32,
    /// `None` for every flavour but RPCSEC_GSS version 1.
    pub credential: Option<Credential>,
}

/// A call as it arrived.
pub struct Call<'a> {
    /// Its header.
    pub header: CallHeader,
    /// The bytes of the header.
    pub signed: &'a [u8],
    /// Their signature.
    pub verifier: &'a [u8],
    /// The arguments, still sealed.
    pub body: &'a [u8],
}

/// How a call is answered.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Answer<'a> {
    /// The credential was good. The verifier signs the call's sequence number.
    Accepted {
        /// The signature.
        verifier: &'a [u8],
        /// One of [`accept`].
        status: u32,
        /// The results, still sealed.
        body: &'a [u8],
    },
    /// The credential was refused, for one of the reasons in [`deny`].
    Denied(u32),
}

/// The outcomes of an accepted call.
#[allow(missing_docs, reason = "named as in RFC 5531")]
pub mod accept {
    pub const SUCCESS: u32 = 0;
    pub const PROG_UNAVAIL: u32 = 1;
    pub const PROG_MISMATCH: u32 = 2;
    pub const PROC_UNAVAIL: u32 = 3;
    pub const GARBAGE_ARGS: u32 = 4;
}

/// The reasons to deny a call.
#[allow(missing_docs, reason = "named as in RFC 5531")]
pub mod deny {
    pub const REJECTEDCRED: u32 = 2;
    pub const TOOWEAK: u32 = 5;
    pub const CREDPROBLEM: u32 = 13;
    pub const CTXPROBLEM: u32 = 14;
}

/// The server's half of one round of making a context.
#[allow(missing_docs, reason = "named as in RFC 2203")]
pub struct InitResult<'a> {
    pub handle: &'a [u8],
    pub major: u32,
    pub window: u32,
    pub token: &'a [u8],
}

impl CallHeader {
    /// Its XDR.
    pub fn encode(&self) -> Vec<u8> {
        let mut output = Output::default();
        output.words(&[self.xid, CALL, RPC_VERSION, self.program, self.version, self.procedure]);
        match &self.credential {
            Some(Credential { control, sequence, service, handle }) => {
                let body = Output::default()
                    .words(&[1, *control as u32, *sequence, *service])
                    .opaque(handle)
                    .finish();
                output.words(&[RPCSEC_GSS]).opaque(&body).finish()
            }
            None => output.words(&[AUTH_NONE, 0]).finish(),
        }
    }

    /// The whole call, as a record.
    pub fn record(&self, verifier: &[u8], body: &[u8]) -> Vec<u8> {
        record(write_verifier(&mut Output(self.encode()), verifier), body)
    }
}

impl<'a> Call<'a> {
    /// Reads a record.
    pub fn decode(record: &'a [u8]) -> Result<Self, Malformed> {
        let mut input = Input(record);
        let xid = input.word()?;
        if [input.word()?, input.word()?] != [CALL, RPC_VERSION] {
            return Err(Malformed::new("it is not an RPC call of version 2"));
        }
        let program = input.word()?;
        let version = input.word()?;
        let procedure = input.word()?;
        let flavour = input.word()?;
        let mut body = Input(input.opaque()?);
        let credential = if flavour == RPCSEC_GSS && body.word()? == 1 {
            Some(credential(&mut body)?)
        } else {
            None
        };
        let signed = &record[..record.len() - input.0.len()];
        let verifier = input.word().and_then(|_flavour| input.opaque())?;
        Ok(Self {
            header: CallHeader { xid, program, version, procedure, credential },
            signed,
            verifier,
            body: input.0,
        })
    }
}

fn credential(input: &mut Input<'_>) -> Result<Credential, Malformed> {
    let controls = [Control::Data, Control::Init, Control::ContinueInit, Control::Destroy];
    let control = *controls
        .get(input.word()? as usize)
        .ok_or_else(|| Malformed::new("the credential is of no known kind"))?;
    Ok(Credential {
        control,
        sequence: input.word()?,
        service: input.word()?,
        handle: input.opaque()?.to_vec(),
    })
}

impl<'a> Answer<'a> {
    /// The reply to the call `xid`, as a record.
    pub fn record(self, xid: u32) -> Vec<u8> {
        let mut output = Output::default();
        match self {
            Self::Accepted { verifier, status, body } => record(
                write_verifier(output.words(&[xid, REPLY, 0]), verifier).words(&[status]),
                body,
            ),
            Self::Denied(reason) => record(output.words(&[xid, REPLY, 1, 1, reason]), &[]),
        }
    }

    /// Reads the reply to the call `xid`.
    pub fn decode(record: &'a [u8], xid: u32) -> Result<Self, Malformed> {
        let mut input = Input(record);
        if [input.word()?, input.word()?] != [xid, REPLY] {
            return Err(Malformed::new("it is not the reply to our call"));
        }
        if input.word()? != 0 {
            return input.word().and_then(|_kind| input.word()).map(Self::Denied);
        }
        let verifier = input.word().and_then(|_flavour| input.opaque())?;
        Ok(Self::Accepted { verifier, status: input.word()?, body: input.0 })
    }
}

impl<'a> InitResult<'a> {
    /// Its XDR.
    pub fn encode(&self) -> Vec<u8> {
        Output::default()
            .opaque(self.handle)
            .words(&[self.major, 0, self.window])
            .opaque(self.token)
            .finish()
    }

    /// Reads its XDR.
    pub fn decode(body: &'a [u8]) -> Result<Self, Malformed> {
        let mut input = Input(body);
        let handle = input.opaque()?;
        let major = input.word()?;
        let _minor = input.word()?;
        Ok(Self { handle, major, window: input.word()?, token: input.opaque()? })
    }
}

/// A body that is one token: a context's, or sealed data.
pub fn encode_token(token: &[u8]) -> Vec<u8> {
    Output::default().opaque(token).finish()
}

/// The reverse of [`encode_token`].
pub fn decode_token(body: &[u8]) -> Result<&[u8], Malformed> {
    Input(body).opaque()
}

/// Joins the fragments of one record. With their headers, they may come to `limit` bytes.
pub fn read_record(input: &mut impl Read, mut limit: usize) -> io::Result<Vec<u8>> {
    let mut record = Vec::new();
    loop {
        let header = read_word(input)?;
        let length = (header & !LAST_FRAGMENT) as usize;
        read_bounded(input, length, limit, &mut record)?;
        if header & LAST_FRAGMENT != 0 {
            return Ok(record);
        }
        limit = limit
            .checked_sub(length + 4)
            .ok_or_else(|| io::Error::other("a record has too many fragments"))?;
    }
}

fn write_verifier<'o>(output: &'o mut Output, verifier: &[u8]) -> &'o mut Output {
    output.words(&[if verifier.is_empty() { AUTH_NONE } else { RPCSEC_GSS }]).opaque(verifier)
}

fn record(start: &mut Output, body: &[u8]) -> Vec<u8> {
    let header = LAST_FRAGMENT | (start.0.len() + body.len()) as u32;
    [&header.to_be_bytes(), &start.0[..], body].concat()
}
