//! A TCP relay on loopback that can cut, stall or change what passes.

use std::io::{Read, Write};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::sync::{Arc, Condvar, Mutex};
use std::thread;

use crate::free_port;

/// What the proxy does. Byte counts are for each direction of each connection.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Flow {
    Open,
    /// Close a connection once it has carried so many bytes one way.
    CutAfter(usize),
    /// Stop forwarding at that point, but keep the connection.
    StallAfter(usize),
    /// Flip a bit of the byte at this offset.
    FlipAt(usize),
}

pub struct Proxy {
    pub port: u16,
    shared: Arc<(Mutex<Control>, Condvar)>,
}

struct Control {
    flow: Flow,
    sockets: Vec<TcpStream>,
    faults: usize,
    /// The start of what the first client sent.
    recorded: Vec<u8>,
    is_closed: bool,
}

impl Proxy {
    pub fn to(target: u16, flow: Flow) -> Self {
        let port = free_port();
        let listener = TcpListener::bind(("127.0.0.1", port)).unwrap();
        let control = Control {
            flow,
            sockets: Vec::new(),
            faults: 0,
            recorded: Vec::new(),
            is_closed: false,
        };
        let proxy = Self { port, shared: Arc::new((Mutex::new(control), Condvar::new())) };
        let shared = proxy.shared.clone();
        thread::spawn(move || {
            for (number, client) in listener.incoming().flatten().enumerate() {
                let mut control = shared.0.lock().unwrap();
                if control.is_closed {
                    return;
                }
                let Ok(server) = TcpStream::connect(("127.0.0.1", target)) else { continue };
                for (from, to, records) in
                    [(&client, &server, number == 0), (&server, &client, false)]
                {
                    let shared = shared.clone();
                    let from = from.try_clone().unwrap();
                    let to = to.try_clone().unwrap();
                    thread::spawn(move || forward(&shared, from, to, records));
                }
                control.sockets.retain(|socket| socket.peer_addr().is_ok());
                control.sockets.extend([client, server]);
            }
        });
        proxy
    }

    /// A cut takes effect at once, on idle connections too.
    pub fn set(&self, flow: Flow) {
        let mut control = self.shared.0.lock().unwrap();
        control.flow = flow;
        if matches!(flow, Flow::CutAfter(_)) {
            control.sockets.drain(..).for_each(|socket| drop(socket.shutdown(Shutdown::Both)));
        }
        self.shared.1.notify_all();
    }

    /// How many cuts, stalls and flips there have been.
    pub fn faults(&self) -> usize {
        self.shared.0.lock().unwrap().faults
    }

    pub fn recorded(&self) -> Vec<u8> {
        self.shared.0.lock().unwrap().recorded.clone()
    }
}

impl Drop for Proxy {
    fn drop(&mut self) {
        self.shared.0.lock().unwrap().is_closed = true;
        self.set(Flow::CutAfter(0));
        let _ = TcpStream::connect(("127.0.0.1", self.port));
    }
}

fn forward(
    shared: &(Mutex<Control>, Condvar),
    mut from: TcpStream,
    mut to: TcpStream,
    records: bool,
) {
    let mut buffer = [0; 16384];
    let mut carried = 0;
    let _ = to.set_nodelay(true);
    while let Ok(count @ 1..) = from.read(&mut buffer) {
        let mut control = shared.0.lock().unwrap();
        if records && carried < 1 << 16 {
            control.recorded.extend(&buffer[..count]);
        }
        let stalls = |control: &mut Control| matches!(control.flow, Flow::StallAfter(limit) if carried + count > limit);
        control.faults += usize::from(stalls(&mut control));
        control = shared.1.wait_while(control, stalls).unwrap();
        match control.flow {
            Flow::CutAfter(limit) if carried + count > limit => {
                control.faults += 1;
                break;
            }
            Flow::FlipAt(offset) if (carried..carried + count).contains(&offset) => {
                control.faults += 1;
                buffer[offset - carried] ^= 1;
            }
            _ => {}
        }
        drop(control);
        carried += count;
        if to.write_all(&buffer[..count]).is_err() {
            break;
        }
    }
    let _ = (from.shutdown(Shutdown::Both), to.shutdown(Shutdown::Both));
}
