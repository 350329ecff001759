//! A slow link on loopback, a metered one, and plain streams to compare with.

use std::fs::File;
use std::io::{self, Read, Write};
use std::net::{Shutdown, SocketAddr, TcpListener, TcpStream};
use std::path::Path;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, mpsc};
use std::thread::{sleep, spawn};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};

use crate::plan::{KIB, MIB};

pub const ROUND_TRIP: Duration = Duration::from_millis(100);
pub const BYTES_PER_SECOND: f64 = 50e6;
/// How far a sender may be ahead of the link. Time that it leaves unused is lost, as on a wire.
const QUEUE: Duration = Duration::from_millis(10);
const PACKET_BYTES: usize = 64 * KIB;
/// Enough to fill the link. A receiver that stalls holds the sender up once these are under way.
const MOST_PACKETS: usize = 128;

/// Returns where to connect so as to reach `target` over the link.
pub fn start(target: SocketAddr) -> Result<SocketAddr> {
    let listener = TcpListener::bind("127.0.0.1:0")?;
    let place = listener.local_addr()?;
    let join = move |near: TcpStream| {
        let far = TcpStream::connect(target)?;
        carry(near.try_clone()?, far.try_clone()?)?;
        carry(far, near)
    };
    spawn(move || listener.incoming().try_for_each(|near| join(near?)));
    Ok(place)
}

fn carry(mut from: TcpStream, mut to: TcpStream) -> io::Result<()> {
    to.set_nodelay(true)?;
    let (depart, packets) = mpsc::sync_channel::<(Instant, Vec<u8>)>(MOST_PACKETS);
    spawn(move || {
        let (mut buffer, mut free_at) = (vec![0; PACKET_BYTES], Instant::now());
        while let Ok(len @ 1..) = from.read(&mut buffer) {
            let now = Instant::now();
            free_at = free_at.max(now) + Duration::from_secs_f64(len as f64 / BYTES_PER_SECOND);
            if depart.send((free_at + ROUND_TRIP / 2, buffer[..len].to_vec())).is_err() {
                break;
            }
            sleep(free_at.saturating_duration_since(now + QUEUE));
        }
    });
    spawn(move || {
        let _ = packets.iter().try_for_each(|(arrives_at, packet)| {
            sleep(arrives_at.saturating_duration_since(Instant::now()));
            to.write_all(&packet)
        });
        to.shutdown(Shutdown::Write)
    });
    Ok(())
}

/// A relay that only counts.
pub struct Meter {
    pub place: SocketAddr,
    bytes: Arc<[AtomicU64; 2]>,
    requests: Arc<AtomicU64>,
}

impl Meter {
    pub fn start(target: SocketAddr) -> Result<Self> {
        let listener = TcpListener::bind("127.0.0.1:0")?;
        let meter =
            Self { place: listener.local_addr()?, bytes: Arc::default(), requests: Arc::default() };
        let (bytes, requests) = (meter.bytes.clone(), meter.requests.clone());
        let join = move |near: TcpStream| {
            let far = TcpStream::connect(target)?;
            let ways = [(near.try_clone()?, far.try_clone()?), (far, near)];
            for (way, (mut from, mut to)) in ways.into_iter().enumerate() {
                let (bytes, mut buffer) = (bytes.clone(), vec![0; PACKET_BYTES]);
                let requests = requests.clone();
                to.set_nodelay(true)?;
                spawn(move || {
                    while let len @ 1.. = from.read(&mut buffer).unwrap_or(0) {
                        bytes[way].fetch_add(len as u64, Relaxed);
                        requests.fetch_add(buffer[..len].starts_with(b"POST /").into(), Relaxed);
                        to.write_all(&buffer[..len])?;
                    }
                    to.shutdown(Shutdown::Write)
                });
            }
            io::Result::Ok(())
        };
        spawn(move || listener.incoming().try_for_each(|near| join(near?)));
        Ok(meter)
    }

    /// Since the last call, of clients that wait for each answer.
    pub fn take_requests(&self) -> u64 {
        self.requests.swap(0, Relaxed)
    }

    /// The bytes to the target and from it, since the last call.
    pub fn take(&self) -> (u64, u64) {
        (self.bytes[0].swap(0, Relaxed), self.bytes[1].swap(0, Relaxed))
    }
}

/// From the first byte read to the last one received, with no answer and no disk.
pub fn seconds_to_stream(input: &Path) -> Result<f64> {
    let listener = TcpListener::bind("127.0.0.1:0")?;
    let relay = start(listener.local_addr()?)?;
    timed(input, relay, || pour(listener.accept()?.0, io::sink()))
}

/// From a file, through a socket, to a synced file.
pub fn seconds_to_copy(input: &Path, output: &Path) -> Result<f64> {
    let listener = TcpListener::bind("127.0.0.1:0")?;
    timed(input, listener.local_addr()?, || {
        let file = File::create(output)?;
        let len = pour(listener.accept()?.0, &file)?;
        file.sync_all().map(|()| len)
    })
}

fn timed(input: &Path, to: SocketAddr, receive: impl FnOnce() -> io::Result<u64>) -> Result<f64> {
    let (file, socket, start) = (File::open(input)?, TcpStream::connect(to)?, Instant::now());
    let sender = spawn(move || pour(file, socket));
    let (received, seconds) = (receive()?, start.elapsed().as_secs_f64());
    ensure!(sender.join().ok().context("the sender failed")?? == received, "the stream was cut");
    Ok(seconds)
}

/// `io::copy` would take 8 KiB at a time, which is slower.
fn pour(mut from: impl Read, mut to: impl Write) -> io::Result<u64> {
    let (mut buffer, mut total) = (vec![0; MIB], 0);
    while let len @ 1.. = from.read(&mut buffer)? {
        to.write_all(&buffer[..len])?;
        total += len as u64;
    }
    Ok(total)
}
