//! A PostgreSQL server that one test has to itself, to crash or to misconfigure.

use std::fs::File;
use std::path::PathBuf;
use std::process::Command;

use rustix::process::{Pid, Signal, kill_process};
use tempfile::TempDir;

use crate::services::{free_port, require_sandbox};
use crate::support::process::Running;
use crate::support::stores::psql;
use crate::support::{eventually, process::Ran};

pub struct Database {
    pub port: u16,
    postmaster: Option<Running>,
    folder: TempDir,
}

impl Database {
    pub fn new() -> Self {
        let mut database = Self::unstarted();
        database.start(&[]);
        database
    }

    pub fn unstarted() -> Self {
        require_sandbox();
        Self { port: free_port(), postmaster: None, folder: tempfile::tempdir().unwrap() }
    }

    pub fn url(&self) -> String {
        format!("postgres://ghostor:open-sesame@127.0.0.1:{}/postgres", self.port)
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.folder.path().join(name)
    }

    pub fn run(&self, statement: &str) -> String {
        psql(&self.url(), statement)
    }

    pub fn start(&mut self, settings: &[&str]) {
        let mut command =
            Command::new(concat!(env!("CARGO_MANIFEST_DIR"), "/tests/services/postgres"));
        command.arg(self.path("data")).arg(self.port.to_string());
        command.args(settings.iter().flat_map(|setting| ["-c", setting]));
        let mut postmaster =
            Running(command.stderr(File::create(self.path("log")).unwrap()).spawn().unwrap());
        eventually(|| {
            let log = || std::fs::read_to_string(self.path("log")).unwrap();
            assert!(postmaster.0.try_wait().unwrap().is_none(), "{}", log());
            Ran::of(Command::new("pg_isready").args(["-d", &self.url()]), b"").code == 0
        });
        self.postmaster = Some(postmaster);
    }

    /// SIGKILL for all its processes, so the next start has to replay the log.
    pub fn crash(&mut self) {
        let Some(postmaster) = self.postmaster.take() else { return };
        postmaster.signal(Signal::STOP);
        let id = postmaster.0.id();
        let state = |id: &str| {
            let stat = std::fs::read_to_string(format!("/proc/{id}/stat")).ok()?;
            stat.rsplit_once(") ")?.1.chars().next()
        };
        eventually(|| state(&id.to_string()) == Some('T'));
        let children = children_of(id);
        for child in &children {
            kill_process(Pid::from_raw(child.parse().unwrap()).unwrap(), Signal::KILL).unwrap();
        }
        eventually(|| children.iter().all(|child| state(child).is_none_or(|state| state == 'Z')));
    }
}

fn children_of(parent: u32) -> Vec<String> {
    let child = |entry: std::fs::DirEntry| {
        let status = std::fs::read_to_string(entry.path().join("status")).ok()?;
        status
            .contains(&format!("\nPPid:\t{parent}\n"))
            .then(|| entry.file_name().into_string().unwrap())
    };
    std::fs::read_dir("/proc").unwrap().flatten().filter_map(child).collect()
}

impl Drop for Database {
    fn drop(&mut self) {
        // Unlike SIGKILL, this ends its children too, and frees their shared memory.
        if let Some(mut postmaster) = self.postmaster.take() {
            postmaster.signal(Signal::QUIT);
            let _ = postmaster.0.wait();
        }
    }
}
