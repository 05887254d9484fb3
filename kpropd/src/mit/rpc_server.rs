//! The answering side of RPCSEC_GSS. A connection has one context, and privacy is required.
//! A call that is denied ends the connection.

use std::io::{Read, Write};
use std::net::TcpStream;
use std::time::{Duration, Instant};

use anyhow::{Context as _, Result, anyhow, ensure};
use kreplica_dump::{Octets, PrincipalName};
use kreplica_iprop::mit::rpc::{self, Answer, Call, Control, Credential, InitResult, accept, deny};
use kreplica_iprop::mit::{PROGRAM, VERSION};
use kreplica_krb5::{Keytab, Security};

use crate::access::gate;

const HANDLE: &[u8] = b"krep";
/// Calls on one connection arrive in order, so none but the next is ever accepted.
const WINDOW: u32 = 1;
/// A ticket's lifetime is known only in whole seconds.
const EXPIRY_MARGIN: Duration = Duration::from_secs(1);

pub(super) struct Server<'c> {
    socket: &'c TcpStream,
    security: Security<'c>,
    pub client: PrincipalName,
    expires: Instant,
    sequence: Option<u32>,
    /// What the peer may still send before it is known to be allowed.
    allowance: Option<u64>,
}

/// A call that is proved to be the client's.
pub(super) struct Request {
    xid: u32,
    sequence: u32,
    pub procedure: u32,
    pub arguments: Octets,
}

type Denial = (u32, anyhow::Error);

impl<'c> Server<'c> {
    /// Answers the call that makes the context. The ticket must be for a `kiprop/` key.
    pub fn accept(mut socket: &'c TcpStream, keytab: &Keytab<'c>) -> Result<Self> {
        let record = rpc::read_record(&mut socket, gate::MAX_BYTES)?;
        let call = Call::decode(&record)?;
        let attempt = || -> Result<_, Denial> {
            let is_init = private(&call)?.control == Control::Init && call.header.procedure == 0;
            let establish = || {
                ensure!(is_init, "it called before it authenticated");
                let mut security = Security::acceptor(keytab)?;
                let token = security
                    .step(rpc::decode_token(call.body)?)
                    .context("authentication failed")?;
                ensure!(security.is_complete(), "it did not authenticate with plain Kerberos");
                let parties = security.parties()?;
                keytab.context().require_service(&parties.server, "kiprop")?;
                Ok((security, parties, token))
            };
            establish().map_err(|error| (deny::REJECTEDCRED, error))
        };
        let (mut security, parties, token) =
            attempt().map_err(|denial| refuse(socket, &call, denial))?;
        let verifier = &security.sign(&WINDOW.to_be_bytes())?;
        let body = &InitResult { handle: HANDLE, major: 0, window: WINDOW, token: &token }.encode();
        socket.write_all(
            &Answer::Accepted { verifier, status: accept::SUCCESS, body }.record(call.header.xid),
        )?;
        let expires = Instant::now() + parties.lifetime;
        let allowance = Some((gate::MAX_BYTES - record.len()) as u64);
        Ok(Self { socket, security, client: parties.client, expires, sequence: None, allowance })
    }

    /// Lifts the limit on what a stranger may send.
    pub fn trust(&mut self) {
        self.allowance = None;
    }

    /// Whether the client's ticket has run out, or is about to.
    pub fn has_expired(&self) -> bool {
        Instant::now() + EXPIRY_MARGIN >= self.expires
    }

    /// The next call of the iprop program, or `None` once the client has left or its ticket has
    /// run out. A stock kpropd then connects again with a new one.
    pub fn next(&mut self) -> Result<Option<Request>> {
        loop {
            let time_left = self.expires.saturating_duration_since(Instant::now());
            self.socket.set_read_timeout(Some(time_left.max(Duration::from_millis(1))))?;
            // A client may be silent between calls until its ticket ends, but not in the middle of one.
            if self.socket.peek(&mut [0]).unwrap_or(0) == 0 {
                return Ok(None);
            }
            self.socket.set_read_timeout(Some(super::socket::PATIENCE))?;
            let mut input = self.socket.take(self.allowance.unwrap_or(u64::MAX));
            let record = rpc::read_record(&mut input, gate::MAX_BYTES)?;
            self.allowance = self.allowance.map(|_| input.limit());
            let call = Call::decode(&record)?;
            let (control, request) =
                self.open(&call).map_err(|denial| refuse(self.socket, &call, denial))?;
            match (control, call.header.program, call.header.version) {
                (Control::Destroy, ..) => return self.reply(&request, &[]).map(|()| None),
                (_, PROGRAM, VERSION) => return Ok(Some(request)),
                (_, PROGRAM, _) => self.send(
                    &request,
                    accept::PROG_MISMATCH,
                    [VERSION.to_be_bytes(); 2].as_flattened(),
                )?,
                _ => self.fail(&request, accept::PROG_UNAVAIL)?,
            }
        }
    }

    pub fn reply(&mut self, request: &Request, results: &[u8]) -> Result<()> {
        // The verifier is made first, because the peer's GSSAPI checks it first.
        let verifier = &self.security.sign(&request.sequence.to_be_bytes())?;
        let body = &rpc::encode_token(
            &self.security.seal(&[&request.sequence.to_be_bytes(), results].concat())?,
        );
        Ok(self.socket.write_all(
            &Answer::Accepted { verifier, status: accept::SUCCESS, body }.record(request.xid),
        )?)
    }

    /// Answers with one of [`accept`]'s failures.
    pub fn fail(&mut self, request: &Request, status: u32) -> Result<()> {
        self.send(request, status, &[])
    }

    fn send(&mut self, request: &Request, status: u32, body: &[u8]) -> Result<()> {
        let verifier = &self.security.sign(&request.sequence.to_be_bytes())?;
        Ok(self
            .socket
            .write_all(&Answer::Accepted { verifier, status, body }.record(request.xid))?)
    }

    fn open(&mut self, call: &Call<'_>) -> Result<(Control, Request), Denial> {
        let &Credential { control, sequence, ref handle, .. } = private(call)?;
        if Instant::now() >= self.expires || sequence >= rpc::MAX_SEQUENCE {
            return Err((deny::CTXPROBLEM, anyhow!("its ticket has expired")));
        }
        let mut check = || {
            ensure!(
                matches!(control, Control::Data | Control::Destroy) && handle == HANDLE,
                "it used another context"
            );
            self.security
                .verify(call.signed, call.verifier)
                .context("a call's signature is wrong")?;
            ensure!(self.sequence.replace(sequence) < Some(sequence), "it repeated a call");
            if control == Control::Destroy {
                return Ok(Octets::default());
            }
            let sealed = self
                .security
                .unseal(rpc::decode_token(call.body)?)
                .context("a call's arguments are not sealed")?;
            Ok(sealed
                .strip_prefix(&sequence.to_be_bytes())
                .context("the arguments are another call's")?
                .into())
        };
        let arguments = check().map_err(|error| (deny::CREDPROBLEM, error))?;
        Ok((
            control,
            Request { xid: call.header.xid, sequence, procedure: call.header.procedure, arguments },
        ))
    }
}

fn private<'a>(call: &'a Call<'_>) -> Result<&'a Credential, Denial> {
    match &call.header.credential {
        // RFC 2203 leaves the service of a call that makes a context undefined.
        Some(credential)
            if credential.service == rpc::PRIVACY || credential.control == Control::Init =>
        {
            Ok(credential)
        }
        Some(_) => Err((deny::TOOWEAK, anyhow!("it called without privacy"))),
        None => Err((deny::TOOWEAK, anyhow!("it called without RPCSEC_GSS authentication"))),
    }
}

fn refuse(mut socket: &TcpStream, call: &Call<'_>, (reason, error): Denial) -> anyhow::Error {
    // The cause is logged whether or not the peer is there to hear it.
    let _ = socket.write_all(&Answer::Denied(reason).record(call.header.xid));
    error
}
