//! Three processes of one server, and nginx before them.

use std::net::TcpStream;
use std::path::PathBuf;
use std::process::Command;

use ghostor_sdk::Address;
use rustix::process::Signal;

use crate::monitoring::http_get;
use crate::services::free_port;
use crate::support::hand::Hand;
use crate::support::process::{Cluster, Person, Ran, Running, start_server};
use crate::support::{copy_folder, eventually, stores};

const FOLDERS: [&str; 3] = ["data", "second", "third"];

pub struct Fleet {
    pub processes: [Option<Running>; 3],
    pub addresses: [Address; 3],
    /// It has the folders and the ledger.
    pub cluster: Cluster,
}

pub fn on_stores(records: &str, blobs: &str) -> String {
    format!("records = '{records}'\nblobs = '{blobs}'\ntakeover = '1s'\nmetrics = '127.0.0.1:0'\n")
}

impl Fleet {
    pub fn start(settings: &str) -> Self {
        Self::on(&stores::new_records(), settings)
    }

    pub fn on(records: &str, settings: &str) -> Self {
        Self::of(Cluster::with_settings(&(on_stores(records, &stores::new_prefix()) + settings)))
    }

    pub fn of(mut cluster: Cluster) -> Self {
        cluster.stop();
        FOLDERS[1..]
            .iter()
            .for_each(|copy| copy_folder(&cluster.path("data"), &cluster.path(copy)));
        let start = |data| start_server(cluster.folder.path(), data, "127.0.0.1:0", None).unwrap();
        let started = FOLDERS.map(start);
        let addresses = started.each_ref().map(|(_, address)| address.clone());
        Self { processes: started.map(|(process, _)| Some(process)), addresses, cluster }
    }

    /// With SIGKILL, if it is running.
    pub fn try_restart(&mut self, process: usize) -> Result<(), String> {
        self.processes[process] = None;
        let listen = self.addresses[process].endpoint.to_string();
        let started = start_server(self.cluster.folder.path(), FOLDERS[process], &listen, None)?;
        self.processes[process] = Some(started.0);
        Ok(())
    }

    pub fn signal(&self, process: usize, signal: Signal) {
        self.processes[process].as_ref().unwrap().signal(signal);
    }

    pub fn folder(&self, process: usize) -> PathBuf {
        self.cluster.path(FOLDERS[process])
    }

    pub fn log(&self, process: usize) -> String {
        std::fs::read_to_string(self.folder(process).with_extension("log")).unwrap()
    }

    pub fn admin(&self, process: usize, command: &str, args: &[&str]) -> Ran {
        self.cluster.admin(command, FOLDERS[process], args)
    }

    pub fn close_epoch(&self, process: usize) -> u64 {
        self.admin(process, "close-epoch", &["--json"]).exits(0).json()["epoch"].as_u64().unwrap()
    }

    pub fn metric(&self, process: usize, name: &str) -> u64 {
        let log = self.log(process);
        let place = log.rsplit_once("metrics are at http://").unwrap().1.split('/').next();
        let page = http_get(place.unwrap(), "/metrics");
        let line = page.split_once(&format!("\nghostor_server_{name} ")).unwrap().1;
        line.lines().next().unwrap().parse().unwrap()
    }

    /// Waits until one of these processes is the keeper, and the others know that they are not.
    pub fn keeper_among(&self, processes: &[usize]) -> usize {
        let mut keepers = Vec::new();
        eventually(|| {
            keepers = processes.iter().filter(|at| self.metric(**at, "keeper") == 1).collect();
            keepers.len() == 1
        });
        *keepers[0]
    }

    pub async fn hand(&self, process: usize) -> Hand {
        Hand::to(&self.addresses[process]).await
    }

    /// Someone who reaches only this process.
    pub fn person(&self, name: &str, process: usize) -> Person {
        let person = self.cluster.home(name);
        person.ok(&["init", &self.addresses[process].to_string()]);
        person
    }

    /// The set-up in the manual, with little patience for a frozen process.
    pub fn balancer(&self) -> (Running, Address) {
        let place = format!("127.0.0.1:{}", free_port());
        let mut config = include_str!("../../../../deploy/nginx.conf").to_owned();
        for (address, number) in self.addresses.iter().zip(1..) {
            config =
                config.replace(&format!("10.0.0.{number}:7400"), &address.endpoint.to_string());
        }
        let config = config.replace("listen 443", &format!("listen {place}"));
        let file = self.cluster.path("nginx.conf");
        std::fs::write(&file, config.replace("proxy_timeout 60s", "proxy_timeout 2s")).unwrap();
        let mut nginx = Command::new("nginx");
        nginx.args([
            "-e",
            "stderr",
            "-g",
            "daemon off; master_process off; user root; pid nginx.pid;",
        ]);
        nginx.arg("-p").arg(self.cluster.folder.path()).arg("-c").arg(file);
        let nginx = Running(nginx.spawn().unwrap());
        eventually(|| TcpStream::connect(&place).is_ok());
        (nginx, Address { endpoint: place.parse().unwrap(), ..self.addresses[0].clone() })
    }
}
