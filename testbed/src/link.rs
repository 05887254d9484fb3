//! A TCP relay on loopback that counts what passes, and can be as long and narrow as a real link.

use std::io::{Read, Write};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::sync::{Arc, mpsc};
use std::thread;
use std::time::{Duration, Instant};

use crate::free_port;

/// Each direction has the whole rate.
#[derive(Clone, Copy)]
pub struct Shape {
    pub round_trip: Duration,
    pub bits_per_second: f64,
}

pub struct Link {
    pub port: u16,
    bytes: Arc<AtomicU64>,
    is_closed: Arc<AtomicBool>,
}

impl Shape {
    pub const LOOPBACK: Self = Self { round_trip: Duration::ZERO, bits_per_second: f64::INFINITY };
}

impl Link {
    pub fn to(target: u16, shape: Shape) -> Self {
        let port = free_port();
        let listener = TcpListener::bind(("127.0.0.1", port)).unwrap();
        let link = Self { port, bytes: Arc::default(), is_closed: Arc::default() };
        let bytes = link.bytes.clone();
        let is_closed = link.is_closed.clone();
        thread::spawn(move || {
            let clients = listener.incoming().flatten();
            for client in clients.take_while(|_| !is_closed.load(Ordering::Relaxed)) {
                let Ok(server) = TcpStream::connect(("127.0.0.1", target)) else { continue };
                // TCP's own handshake takes a round trip.
                let opened = Instant::now() + shape.round_trip;
                for (from, to) in [(&client, &server), (&server, &client)] {
                    let from = from.try_clone().unwrap();
                    let to = to.try_clone().unwrap();
                    let bytes = bytes.clone();
                    thread::spawn(move || carry(from, to, shape, opened, &bytes));
                }
            }
        });
        link
    }

    /// What has passed so far, in both directions and on all connections.
    pub fn bytes(&self) -> u64 {
        self.bytes.load(Ordering::Relaxed)
    }
}

impl Drop for Link {
    fn drop(&mut self) {
        self.is_closed.store(true, Ordering::Relaxed);
        let _ = TcpStream::connect(("127.0.0.1", self.port));
    }
}

/// Each piece waits for the wire to be free, and arrives half a round trip after it has left.
fn carry(mut from: TcpStream, mut to: TcpStream, shape: Shape, opened: Instant, bytes: &AtomicU64) {
    // A sender may be this far ahead of the wire, so that sleeping late loses no capacity.
    const QUEUE: Duration = Duration::from_millis(20);
    let sleep_until = |time: Instant| thread::sleep(time.saturating_duration_since(Instant::now()));
    let (in_flight, arriving) = mpsc::sync_channel::<(Instant, Vec<u8>)>(1024);
    let _ = to.set_nodelay(true);
    thread::spawn(move || {
        for (arrival, piece) in arriving {
            sleep_until(arrival);
            if to.write_all(&piece).is_err() {
                break;
            }
        }
        let _ = to.shutdown(Shutdown::Both);
    });
    let mut buffer = vec![0; 64 << 10];
    let mut free_at = opened;
    while let Ok(count @ 1..) = from.read(&mut buffer) {
        bytes.fetch_add(count as u64, Ordering::Relaxed);
        let on_wire = Duration::from_secs_f64(count as f64 * 8.0 / shape.bits_per_second);
        free_at = free_at.max(Instant::now()) + on_wire;
        if in_flight.send((free_at + shape.round_trip / 2, buffer[..count].into())).is_err() {
            break;
        }
        sleep_until(free_at - QUEUE);
    }
}
