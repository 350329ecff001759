//! Child processes, and what Linux says that they cost.

use std::io::{BufRead, BufReader};
use std::net::{SocketAddr, TcpListener};
use std::process::{Child, Command, Output, Stdio};
use std::sync::mpsc;
use std::thread::sleep;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use rustix::process::{Pid, Signal, kill_process};

/// `/proc` counts in these on every architecture.
const TICK_SECONDS: f64 = 0.01;
/// Longer than replaced content waits to be collected: its grace period, twice at worst.
const QUIET: Duration = Duration::from_millis(850);

pub const PATIENCE: Duration = Duration::from_secs(900);

/// A process that is killed when this is dropped.
pub struct Service(Child);

impl Service {
    pub fn spawn(command: &mut Command) -> Result<Self> {
        Ok(Self(command.spawn().with_context(|| format!("cannot start {command:?}"))?))
    }

    /// Returns once it has printed a line, and that line.
    pub fn start(command: &mut Command) -> Result<(Self, String)> {
        let (mut service, mut line) = (Self::spawn(command.stdout(Stdio::piped()))?, String::new());
        BufReader::new(service.0.stdout.as_mut().context("no output")?).read_line(&mut line)?;
        ensure!(!line.is_empty(), "{command:?} ended without starting");
        Ok((service, line.trim().into()))
    }

    /// Its processor time so far, in user and kernel mode, once it has finished what it put off:
    /// compaction and collection belong to the calls that caused them.
    pub async fn settled_cpu_seconds(&self) -> Result<f64> {
        let mut before = self.cpu_seconds()?;
        loop {
            tokio::time::sleep(QUIET).await;
            let now = self.cpu_seconds()?;
            if now - before < 1.5 * TICK_SECONDS {
                return Ok(now);
            }
            before = now;
        }
    }

    pub fn cpu_seconds(&self) -> Result<f64> {
        cpu_seconds(&self.0.id().to_string(), 11)
    }

    pub fn peak_megabytes(&self) -> Result<f64> {
        peak_megabytes(self.0.id())
    }

    /// Closes its standard input, and waits for it to end.
    pub fn end_input(&mut self) {
        let _ = self.0.wait();
    }

    pub fn stop(mut self) -> Result<()> {
        kill_process(Pid::from_child(&self.0), Signal::TERM)?;
        ensure!(self.0.wait()?.success(), "a server did not stop cleanly");
        Ok(())
    }
}

impl Drop for Service {
    fn drop(&mut self) {
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}

pub struct Cost {
    pub seconds: f64,
    pub cpu_seconds: f64,
    pub peak_megabytes: f64,
    pub output: String,
}

/// Runs a command, which must succeed. No other child may end meanwhile.
pub fn measure(command: &mut Command) -> Result<Cost> {
    let (cpu_before, start) = (cpu_seconds("self", 13)?, Instant::now());
    let child = command.stdout(Stdio::piped()).stderr(Stdio::piped()).spawn()?;
    let (id, (running, ended)) = (child.id(), mpsc::channel::<()>());
    // The figure goes with the process, so it is read until then.
    let watcher = std::thread::spawn(move || {
        let is_running = || {
            ended.recv_timeout(Duration::from_millis(20)) == Err(mpsc::RecvTimeoutError::Timeout)
        };
        std::iter::repeat_with(is_running)
            .take_while(|is_running| *is_running)
            .filter_map(|_| peak_megabytes(id).ok())
            .fold(0.0, f64::max)
    });
    let Output { status, stdout, stderr } = child.wait_with_output()?;
    let seconds = start.elapsed().as_secs_f64();
    drop(running);
    let [output, errors] = [stdout, stderr].map(|text| String::from_utf8_lossy(&text).into_owned());
    let output = output.trim().to_owned();
    ensure!(status.success(), "{command:?} ended with {status}: {errors}{output}");
    let peak_megabytes = watcher.join().ok().context("the watcher failed")?;
    Ok(Cost { seconds, cpu_seconds: cpu_seconds("self", 13)? - cpu_before, peak_megabytes, output })
}

/// The processor time of a process and of its children, living or not.
pub fn cpu_seconds_of_family(parent: &str) -> Result<f64> {
    let child_seconds = |entry: std::fs::DirEntry| {
        let status = std::fs::read_to_string(entry.path().join("status")).ok()?;
        let id = entry.file_name().into_string().ok()?;
        cpu_seconds(&id, 11).ok().filter(|_| status.contains(&format!("\nPPid:\t{parent}\n")))
    };
    let living: f64 = std::fs::read_dir("/proc")?.flatten().filter_map(child_seconds).sum();
    Ok(living + cpu_seconds(parent, 11)? + cpu_seconds(parent, 13)?)
}

/// Adds two fields of `stat`, counted from after the name: the process's own, or its children's.
fn cpu_seconds(process: &str, first_field: usize) -> Result<f64> {
    let stat = std::fs::read_to_string(format!("/proc/{process}/stat"))?;
    let fields = stat.rsplit_once(')').context("an odd stat")?.1.split_whitespace();
    let ticks = fields.skip(first_field).take(2).map(str::parse::<f64>);
    Ok(ticks.sum::<Result<f64, _>>()? * TICK_SECONDS)
}

fn peak_megabytes(process: u32) -> Result<f64> {
    let status = std::fs::read_to_string(format!("/proc/{process}/status"))?;
    let kibibytes =
        status.split_once("VmHWM:").and_then(|(_, rest)| rest.split_whitespace().next());
    Ok(kibibytes.context("it has ended")?.parse::<f64>()? * 1024.0 / 1e6)
}

pub fn wait_until(pause: Duration, mut holds: impl FnMut() -> Result<bool>) -> Result<()> {
    let start = Instant::now();
    while !holds()? {
        ensure!(start.elapsed() < PATIENCE, "the wait does not end");
        sleep(pause);
    }
    Ok(())
}

/// Where a process may listen.
pub fn free_place() -> Result<SocketAddr> {
    Ok(TcpListener::bind("127.0.0.1:0")?.local_addr()?)
}
