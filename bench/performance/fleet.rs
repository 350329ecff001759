//! Processes of one server behind nginx, on the PostgreSQL and the Ceph that `bench/run` starts.

use std::io::{Read, Write};
use std::net::{TcpListener, TcpStream};
use std::process::Command;
use std::time::Duration;

use anyhow::{Context, Result, bail};
use ghostor_sdk::Address;

use crate::process::{Service, cpu_seconds_of_family, measure};
use crate::stage::Stage;

pub struct Fleet {
    _nginx: Service,
    others: Vec<Service>,
    /// Where each process has its metrics.
    metrics: Vec<String>,
    database: String,
    /// Its address is nginx's.
    pub stage: Stage,
}

/// Totals so far.
#[derive(Clone, Copy)]
pub struct Meters {
    pub server_seconds: f64,
    pub database_seconds: f64,
    pub ceph_seconds: f64,
    pub round_trips: f64,
    pub commits: f64,
}

fn variable(name: &str) -> Result<String> {
    std::env::var(name).context("start this part with bench/run")
}

fn psql(url: &str, statement: &str) -> Result<String> {
    Ok(measure(Command::new("psql").args(["-XqAt", "-c", statement, url]))?.output)
}

impl Fleet {
    pub fn start(processes: usize) -> Result<Self> {
        let (name, postgres) =
            (format!("bench_{}", rand::random::<u32>()), variable("GHOSTOR_POSTGRES")?);
        psql(&format!("{postgres}/postgres"), &format!("CREATE DATABASE {name}"))?;
        let (database, blobs) =
            (format!("{postgres}/{name}"), variable("GHOSTOR_S3")?.replace("PREFIX", &name));
        let mut stage = Stage::start(&format!(
            "records = '{database}'\nblobs = '{blobs}'\ngrace = '400ms'\nmetrics = '127.0.0.1:0'"
        ))?;
        let folders = &["data", "second", "third"][..processes];
        let others = folders[1..].iter().map(|folder| stage.another_process(folder));
        let (others, mut addresses): (_, Vec<_>) = others.collect::<Result<_>>()?;
        addresses.push(stage.address.clone());
        let metrics = folders.iter().map(|folder| {
            let log = std::fs::read_to_string(stage.path(&format!("{folder}.log")))?;
            let place = log.split_once("are at http://").and_then(|(_, url)| url.split('/').next());
            Ok(place.context("no metrics")?.to_owned())
        });
        let metrics = metrics.collect::<Result<_>>()?;
        let nginx = put_nginx_before(&mut stage, &addresses)?;
        Ok(Self { _nginx: nginx, others, metrics, database, stage })
    }

    /// Waits until the keeper has collected what the calls left.
    pub async fn meters(&self) -> Result<Meters> {
        let keepers = self.stage.server()?.settled_cpu_seconds().await?;
        let ceph = variable("GHOSTOR_CEPH_PIDS")?;
        Ok(Meters {
            server_seconds: keepers
                + self.others.iter().map(Service::cpu_seconds).sum::<Result<f64>>()?,
            database_seconds: cpu_seconds_of_family(&variable("GHOSTOR_POSTGRES_PID")?)?,
            ceph_seconds: ceph.split(' ').map(cpu_seconds_of_family).sum::<Result<f64>>()?,
            round_trips: self.round_trips()?,
            commits: self.metric("database_commits_total")?,
        })
    }

    pub fn round_trips(&self) -> Result<f64> {
        self.metric("database_round_trips_total")
    }

    /// What the table with its index takes, and what has been written to the log.
    pub fn database_bytes(&self) -> Result<[f64; 2]> {
        let ask = |what| {
            Ok::<_, anyhow::Error>(psql(&self.database, &format!("SELECT {what}"))?.parse()?)
        };
        Ok([ask("pg_total_relation_size('ghostor_rows')")?, ask("pg_current_wal_lsn() - '0/0'")?])
    }

    fn metric(&self, name: &str) -> Result<f64> {
        let of_one = |place: &String| {
            let (mut stream, mut page) = (TcpStream::connect(place)?, String::new());
            stream.write_all(b"GET /metrics HTTP/1.1\r\nconnection: close\r\n\r\n")?;
            stream.read_to_string(&mut page)?;
            let value = page
                .lines()
                .find_map(|line| line.strip_prefix("ghostor_server_")?.strip_prefix(name));
            Ok(value.context("no such metric")?.trim().parse::<f64>()?)
        };
        self.metrics.iter().map(of_one).sum()
    }
}

fn put_nginx_before(stage: &mut Stage, processes: &[Address]) -> Result<Service> {
    let place = TcpListener::bind("127.0.0.1:0")?.local_addr()?;
    let servers: String =
        processes.iter().map(|process| format!("server {};", process.endpoint)).collect();
    let config = format!(
        "load_module /usr/lib/nginx/modules/ngx_stream_module.so;
        daemon off; master_process off; user root; pid nginx.pid; events {{}}
        stream {{ upstream all {{ least_conn; {servers} }} server {{ listen {place}; proxy_pass all; }} }}"
    );
    std::fs::write(stage.path("nginx.conf"), config)?;
    let mut nginx = Command::new("nginx");
    let nginx =
        Service::spawn(nginx.args(["-e", "stderr", "-c", "nginx.conf", "-p"]).arg(stage.path("")))?;
    stage.address.endpoint = place.to_string().parse()?;
    for _ in 0..500 {
        if TcpStream::connect(place).is_ok() {
            return Ok(nginx);
        }
        std::thread::sleep(Duration::from_millis(20));
    }
    bail!("nginx did not start")
}
