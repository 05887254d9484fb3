//! The sending side of kprop.

use std::io::{self, Read, Write};
use std::net::TcpStream;

use anyhow::{Context as _, Result, anyhow, bail, ensure};
use kreplica_dump::PrincipalName;
use kreplica_iprop::mit::kprop::{self, BLOCK_BYTES, GREETING, MAX_FRAME_BYTES};
use kreplica_krb5::{Context, Exchange, Keytab};

/// A stock kpropd answers only when it has loaded the dump.
const LOAD_PATIENCE: std::time::Duration = std::time::Duration::from_secs(3600);

/// A dump on its way to a kpropd. Write exactly the announced size to it, then finish.
pub struct Push<'c> {
    context: &'c Context,
    exchange: Exchange<'c>,
    socket: TcpStream,
    client: PrincipalName,
    server: PrincipalName,
    size: u64,
    sent: u64,
}

impl<'c> Push<'c> {
    /// Authenticates to `host` as this host, and announces a dump of `size` bytes.
    pub fn start(
        context: &'c Context,
        keytab: &Keytab<'c>,
        host: &str,
        port: u16,
        size: u64,
    ) -> Result<Self> {
        let client = keytab.own_principal("host")?;
        let mut ticket = keytab.log_in_at(&client, &context.kprop_names(host)?)?;
        let server = ticket.server()?;
        let socket = super::socket::connect(host, port)?;
        let exchange = Exchange::new(context, socket.local_addr()?.ip())?;
        let mut push = Self { context, exchange, socket, client, server, size, sent: 0 };

        GREETING.iter().try_for_each(|greeting| push.send(greeting))?;
        let mut answer = [0];
        push.socket.read_exact(&mut answer).context("the server did not answer the greeting")?;
        ensure!(answer == [0], "the server does not speak this version of kprop");
        let request = push.exchange.request(&mut ticket)?;
        push.send(&request)?;
        let verdict =
            push.receive().with_context(|| format!("{} refused {}", push.server, push.client))?;
        ensure!(verdict.is_empty(), "the server's answer makes no sense");
        let reply = push.receive()?;
        push.exchange.confirm(&reply).context("the server did not prove who it is")?;

        let announcement = push.exchange.sign(&kprop::encode_size(size))?;
        push.send(&announcement)?;
        push.exchange.start_chaining()?;
        Ok(push)
    }

    /// How much of the dump has gone.
    pub fn sent(&self) -> u64 {
        self.sent
    }

    /// Waits until the server confirms that it has loaded the dump.
    pub fn finish(mut self) -> Result<()> {
        ensure!(self.sent == self.size, "the dump changed size while it was sent");
        self.socket.set_read_timeout(Some(LOAD_PATIENCE))?;
        let confirmation = self.receive().context("the server did not confirm the load")?;
        let size = kprop::decode_size(&self.exchange.verify(&confirmation)?)?;
        ensure!(size == self.size, "the server confirmed {size} bytes, not {}", self.size);
        Ok(())
    }

    pub(super) fn socket(&self) -> &TcpStream {
        &self.socket
    }

    fn send(&mut self, message: &[u8]) -> io::Result<()> {
        self.socket
            .write_all(&kprop::frame(message))
            .map_err(|error| io::Error::other(self.hung_up(error)))
    }

    /// A stock kpropd closes the connection without a word when its ACL refuses.
    fn hung_up(&self, error: impl std::fmt::Display) -> String {
        format!(
            "the server stopped receiving ({error}); its log says why, often that its kpropd.acl \
             lacks the line {}",
            self.client
        )
    }

    fn receive(&mut self) -> Result<Vec<u8>> {
        let message = kprop::read_frame(&mut self.socket, MAX_FRAME_BYTES)
            .map_err(|error| anyhow!(self.hung_up(error)))?;
        if kprop::is_error(&message) {
            let refusal = self.context.decode_refusal(&message)?;
            match refusal.cause.at_server() {
                Some(cause) => bail!("the server says: {}; {cause}", refusal.text),
                None => bail!("the server says: {}", refusal.text),
            }
        }
        Ok(message)
    }
}

impl Write for Push<'_> {
    fn write(&mut self, text: &[u8]) -> io::Result<usize> {
        let block = &text[..text.len().min(BLOCK_BYTES)];
        if self.size - self.sent < block.len() as u64 {
            return Err(io::Error::other("the dump grew while it was sent"));
        }
        if !block.is_empty() {
            let message = self.exchange.seal(block).map_err(io::Error::other)?;
            self.send(&message)?;
            self.sent += block.len() as u64;
        }
        Ok(block.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
