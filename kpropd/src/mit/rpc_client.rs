//! The calling side of RPCSEC_GSS, always with privacy.

use std::io::Write;
use std::net::TcpStream;
use std::time::Duration;

use anyhow::{Context as _, Result, bail, ensure};
use kreplica_dump::{Octets, PrincipalName};
use kreplica_iprop::mit::rpc::{self, Answer, CallHeader, Control, Credential, InitResult, accept};
use kreplica_iprop::mit::{PROGRAM, Procedure, VERSION};
use kreplica_krb5::{Context, Keytab, Security, Ticket};

use crate::access::gate;
use crate::config::IpropUpstream;

/// A stock primary sends its whole backlog in one reply, and its log holds at most this much.
const MAX_REPLY_BYTES: usize = 256 << 20;

pub(crate) struct Client<'c> {
    socket: TcpStream,
    security: Security<'c>,
    credential: Credential,
    xid: u32,
}

impl<'c> Client<'c> {
    /// Connects to the primary as `name`. `watch` is called on the socket, so that the caller can
    /// interrupt it. Gives the client, how long its ticket lasts, and the result of `watch`.
    ///
    /// The realm may have a `kiprop/` principal for each of the primary's names, and the primary's
    /// keytab only one of them, so after a refusal the next is tried.
    pub fn connect<T>(
        context: &'c Context,
        keytab: &Keytab<'c>,
        name: &PrincipalName,
        primary: &IpropUpstream,
        watch: impl Fn(&TcpStream) -> Result<T>,
    ) -> Result<(Self, Duration, T)> {
        let mut services = context.iprop_names(&primary.host)?;
        let mut ticket = keytab.log_in_at(name, &services)?;
        let mut first_refusal = None;
        loop {
            let socket = super::socket::connect(&primary.host, primary.port)?;
            let watched = watch(&socket)?;
            let refusal = match Self::authenticate(socket, &mut ticket) {
                Ok(client) => return Ok((client, ticket.time_left(), watched)),
                Err(error) => first_refusal.take().unwrap_or(error),
            };
            let tried = ticket.server()?;
            let place = services.iter().position(|service| *service == tried);
            services.drain(..place.map_or(services.len(), |place| place + 1));
            match keytab.log_in_at(name, &services) {
                Ok(next) => ticket = next,
                Err(_) => return Err(refusal),
            }
            first_refusal = Some(refusal);
        }
    }

    fn authenticate(socket: TcpStream, ticket: &mut Ticket<'c>) -> Result<Self> {
        let credential = Credential {
            control: Control::Init,
            sequence: 0,
            service: rpc::PRIVACY,
            handle: Vec::new(),
        };
        let mut client =
            Self { socket, security: Security::initiator(ticket)?, credential, xid: 0 };
        // Kerberos with mutual authentication takes exactly one round trip.
        let token = client.security.step(&[])?;
        let call = client.next_header(Procedure::Null).record(&[], &rpc::encode_token(&token));
        let record = client.exchange(&call, gate::MAX_BYTES).context(
            "the primary did not answer as an iprop server; check iprop_port in kdc.conf",
        )?;
        let refused = format!(
            "the primary refused the ticket for {}; its log says why, often that its keytab lacks \
             that key version, or clock skew; run `kreplica doctor` there",
            ticket.server()?
        );
        let Answer::Accepted { verifier, status: accept::SUCCESS, body } =
            Answer::decode(&record, client.xid)?
        else {
            bail!(refused);
        };
        let result = InitResult::decode(body)?;
        ensure!(result.major == 0, refused);
        client.security.step(result.token).context("the primary did not prove who it is")?;
        ensure!(client.security.is_complete(), "the primary did not prove who it is");
        client.security.verify(&result.window.to_be_bytes(), verifier)?;
        (client.credential.control, client.credential.handle) =
            (Control::Data, result.handle.to_vec());
        Ok(client)
    }

    /// The results, or `None` if the server lacks the procedure.
    pub fn call(&mut self, procedure: Procedure, arguments: &[u8]) -> Result<Option<Octets>> {
        self.credential.sequence += 1;
        ensure!(self.credential.sequence < rpc::MAX_SEQUENCE, "the context is used up");
        let header = self.next_header(procedure);
        let sequence = self.credential.sequence.to_be_bytes();
        let verifier = self.security.sign(&header.encode())?;
        let body = rpc::encode_token(&self.security.seal(&[&sequence, arguments].concat())?);
        let record = self.exchange(&header.record(&verifier, &body), MAX_REPLY_BYTES)?;
        let (verifier, status, body) = match Answer::decode(&record, self.xid)? {
            Answer::Accepted { verifier, status, body } => (verifier, status, body),
            Answer::Denied(reason) => bail!(
                "the primary denied the call (reason {reason}); its log says why, often an expired \
                 ticket, or another realm than in krb5.conf here"
            ),
        };
        self.security.verify(&sequence, verifier).context("the reply is not the primary's")?;
        match status {
            accept::SUCCESS => {
                let mut results = self.security.unseal(rpc::decode_token(body)?)?;
                ensure!(results.starts_with(&sequence), "the reply is to another call");
                results.drain(..sequence.len());
                Ok(Some(results))
            }
            accept::PROC_UNAVAIL => Ok(None),
            accept::PROG_UNAVAIL | accept::PROG_MISMATCH => {
                bail!("the primary has no iprop on this port; check iprop_port in kdc.conf")
            }
            other => bail!("the primary could not answer (status {other})"),
        }
    }

    fn next_header(&mut self, procedure: Procedure) -> CallHeader {
        self.xid = self.xid.wrapping_add(1);
        let credential = Some(self.credential.clone());
        CallHeader {
            xid: self.xid,
            program: PROGRAM,
            version: VERSION,
            procedure: procedure as u32,
            credential,
        }
    }

    fn exchange(&mut self, call: &[u8], limit: usize) -> Result<Vec<u8>> {
        self.socket.write_all(call)?;
        Ok(rpc::read_record(&mut self.socket, limit)?)
    }
}
