//! A relay in front of a real server, at which a test acts in the middle of a command.

use std::io::{Read, Write};
use std::net::{Shutdown, TcpStream};
use std::process::{Command, Stdio};
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::{Arc, Mutex, mpsc};

use ghostor_proto::Address;

use super::process::Running;
use super::tap::listen;

/// Which request to wait for, how many of them to let pass first, and what to do at it.
struct Trap {
    route: String,
    passes: usize,
    /// Runs before the request goes on.
    before: Box<dyn FnOnce() + Send>,
    /// Is told of the server's answer, which the client then never gets.
    swallow: Option<mpsc::Sender<()>>,
}

pub struct Meddler {
    pub address: Address,
    trap: Arc<Mutex<Option<Trap>>>,
}

impl Meddler {
    pub fn before(server: &Address) -> Self {
        let (socket, trap) = (server.endpoint.loopback().unwrap(), Arc::default());
        let shared = Arc::clone(&trap);
        let place = listen(move |client| {
            if let Ok(server) = TcpStream::connect(socket) {
                join(client, server, Arc::clone(&shared));
            }
        });
        Self { address: Address { endpoint: place.parse().unwrap(), ..server.clone() }, trap }
    }

    /// Runs `act` ahead of a request to `route`, after `passes` others.
    pub fn at(&self, route: &str, passes: usize, act: impl FnOnce() + Send + 'static) {
        let (route, before) = (format!("POST /v1/{route}"), Box::new(act));
        *self.trap.lock().unwrap() = Some(Trap { route, passes, before, swallow: None });
    }

    /// Returns whether the request has come.
    pub fn disarm(&self) -> bool {
        self.trap.lock().unwrap().take().is_none()
    }

    /// Kills `command` once the server has answered its `submit`, after `passes` others.
    pub fn kill_before_answer(&self, command: &mut Command, passes: usize) {
        let (swallow, answered) = mpsc::channel();
        let (route, before) = ("POST /v1/submit".into(), Box::new(|| ()));
        *self.trap.lock().unwrap() = Some(Trap { route, passes, before, swallow: Some(swallow) });
        let _killed = Running(command.stdout(Stdio::null()).spawn().unwrap());
        answered.recv_timeout(std::time::Duration::from_secs(120)).unwrap();
    }
}

fn join(client: TcpStream, server: TcpStream, trap: Arc<Mutex<Option<Trap>>>) {
    let swallow = Arc::new(Mutex::new(None));
    let (armed, is_muted) = (Arc::clone(&swallow), AtomicBool::new(false));
    pump(client.try_clone().unwrap(), server.try_clone().unwrap(), move |bytes| {
        let is_due = |trap: &mut Trap| {
            bytes.starts_with(trap.route.as_bytes())
                && trap.passes.checked_sub(1).map(|fewer| trap.passes = fewer).is_none()
        };
        let sprung = trap.lock().unwrap().take_if(is_due);
        if let Some(Trap { before, swallow, .. }) = sprung {
            before();
            *armed.lock().unwrap() = swallow;
        }
        true
    });
    pump(server, client, move |_| {
        if let Some(answered) = swallow.lock().unwrap().take() {
            is_muted.store(true, SeqCst);
            mpsc::Sender::send(&answered, ()).unwrap();
        }
        !is_muted.load(SeqCst)
    });
}

fn pump(mut from: TcpStream, mut to: TcpStream, passes: impl Fn(&[u8]) -> bool + Send + 'static) {
    to.set_nodelay(true).unwrap();
    std::thread::spawn(move || {
        let mut buffer = vec![0; 1 << 16];
        while let Ok(count @ 1..) = from.read(&mut buffer) {
            if passes(&buffer[..count]) {
                let _ = to.write_all(&buffer[..count]);
            }
        }
        let _ = to.shutdown(Shutdown::Write);
    });
}
