//! `ghostor mount`, through the kernel.

mod faults;
mod levels;
mod model;
mod programs;

use std::path::PathBuf;
use std::process::{Command, Stdio};
use std::{fs, io};

use rustix::io::Errno;

use crate::folders::F;
use crate::support::eventually;
use crate::support::process::{Cluster, Person, Ran, Running, text};

const EACH_CALL: &str = "--no-close-to-open";
const LINEARIZABLE: &str = "--consistency=linearizable";
const SEQUENTIAL: &str = "--consistency=sequential";
const EVENTUAL: &str = "--consistency=eventual";
/// So that whatever is allowed to be stale is.
const SELDOM: &str = "--refresh=1h";
const LEVELS: [&[&str]; 6] = [
    &[LINEARIZABLE, EACH_CALL],
    &[LINEARIZABLE],
    &[SEQUENTIAL, EACH_CALL],
    &[SEQUENTIAL],
    &[EVENTUAL, EACH_CALL],
    &[EVENTUAL],
];

struct Mount {
    process: Option<Running>,
    top: PathBuf,
}

impl Person {
    fn try_mount(&self, flags: &[&str]) -> Result<Mount, String> {
        super::require_sandbox();
        let top = self.directory();
        let mut command = self.command(&[&["mount", F, text(&top)], flags].concat());
        let (process, line) = Running::start(&mut command, &top.with_extension("log"))?;
        assert_eq!(line, format!("mounted at {}", top.display()));
        Ok(Mount { process: Some(process), top })
    }

    #[track_caller]
    fn mount(&self, flags: &[&str]) -> Mount {
        self.try_mount(flags).unwrap()
    }

    fn unsent(&self) -> String {
        self.ok(&["mount", F, "--status"])
    }

    #[track_caller]
    fn wait_until_sent(&self) {
        eventually(|| self.unsent().is_empty());
    }
}

impl Mount {
    fn at(&self, path: &str) -> PathBuf {
        self.top.join(path)
    }

    #[track_caller]
    fn write(&self, path: &str, content: impl AsRef<[u8]>) {
        fs::write(self.at(path), content).unwrap_or_else(|error| panic!("{error}: {}", self.log()));
    }

    fn read(&self, path: &str) -> Result<String, Errno> {
        fs::read_to_string(self.at(path)).map_err(errno)
    }

    /// It runs beside the mount, which is `$M`.
    #[track_caller]
    fn shell(&self, script: &str) -> String {
        let (mut shell, beside) = (Command::new("bash"), self.top.parent().unwrap());
        shell.args(["-euo", "pipefail", "-c", script]).env("M", &self.top).env("HOME", beside);
        let ran = Ran::of(shell.current_dir(beside), b"");
        assert_eq!(ran.code, 0, "{}{}{}", ran.text(), ran.stderr, self.log());
        ran.text()
    }

    fn log(&self) -> String {
        fs::read_to_string(self.top.with_extension("log")).unwrap()
    }

    #[track_caller]
    fn unmount(mut self, code: i32) {
        assert_eq!(self.process.take().unwrap().terminate(), Some(code), "{}", self.log());
        assert_eq!(self.top.read_dir().unwrap().count(), 0, "it is still mounted");
    }

    /// With SIGKILL. What that leaves at the directory is for the next mount to clear away.
    fn kill(&mut self) {
        self.process = None;
    }
}

impl Drop for Mount {
    fn drop(&mut self) {
        if self.process.take().is_some() {
            let _ = Command::new("umount").arg("-l").arg(&self.top).stderr(Stdio::null()).status();
        }
    }
}

fn errno(error: io::Error) -> Errno {
    Errno::from_io_error(&error).unwrap_or_else(|| panic!("{error}"))
}

/// Two devices of one user, with an empty folder.
fn devices(cluster: &Cluster) -> [Person; 2] {
    let one = cluster.person("one");
    one.folder("create", &[]);
    let other = cluster.device("other", &one, &cluster.address);
    [one, other]
}
