//! A small read over a private Tor network, with and without the agent.

use std::fs::File;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use ghostor_load::{Figure, Table};
use ghostor_sdk::{Agent, AgentStatus, InitOptions, Linkability, User};

use crate::Report;
use crate::goals::Bound::AtMost;
use crate::plan::{KIB, Plan};
use crate::process::Service;
use crate::stage::{Stage, ghostor};

const CONTENT: [u8; KIB] = [7; KIB];
const PATIENCE: Duration = Duration::from_secs(240);
const RATIO: &str = "× a reused circuit";
const WAYS: [&str; 5] = [
    "SDK, on a reused circuit",
    "SDK, on a new circuit",
    "SDK, with the agent",
    "`ghostor get`",
    "`ghostor get`, with the agent",
];

pub async fn run(plan: &Plan, report: &mut Report) -> Result<()> {
    // Only a network that came up short gets another try.
    let network = Network::start("20").or_else(|_| Network::start("60"))?;
    let config = network.folder.join("arti.toml");
    let stage = Stage::start(&format!("onion = true\ntor_config = '{}'\n", config.display()))?;
    let resident = join(&stage, "resident", &config).await?;
    drop((join(&stage, "plain", &config).await?, join(&stage, "helped", &config).await?));
    let (plain, home) = (stage.path("plain"), stage.path("helped"));
    // Calls come far faster here than a person's would, and each is to find a circuit waiting.
    let mut agent = ghostor(&home);
    agent
        .args(["agent", "run", "--circuits", "150"])
        .stderr(File::create(stage.path("agent.log"))?);
    let (_agent, helped) = (Service::start(&mut agent)?, User::open(&home).await?);

    let mut table = Table::new("Reading 1 KiB from an onion service");
    for run in 0..plan.runs {
        let mut times: [Figure; WAYS.len()] = Default::default();
        // In turns, and each time on another circuit, since some are much slower than others.
        for call in 0..plan.tor_calls {
            let named = resident.with_linkability(Linkability::Pseudonym(format!("{run}-{call}")));
            times[1].add(by_sdk(&named).await?);
            times[0].add(by_sdk(&named).await?);
            times[3].add(by_command(&plain)?);
            wait_for_a_circuit(&home).await?;
            times[2].add(by_sdk(&helped).await?);
            wait_for_a_circuit(&home).await?;
            times[4].add(by_command(&home)?);
        }
        for (way, time) in WAYS.iter().zip(&times) {
            let (median, reused) = (time.median(), times[0].median());
            table.record(way, &[("Median, ms", median * 1e3), (RATIO, median / reused)]);
        }
    }
    let what = "`ghostor get` of 1 KiB over Tor with the agent, × a call on a reused circuit";
    report.aim(what, &table, [WAYS[4], RATIO], AtMost(1.3))?;
    report.tables.push(table);
    Ok(())
}

/// It runs only during this part, as its relays would take processor time from the others.
struct Network {
    script: Service,
    folder: PathBuf,
}

impl Network {
    fn start(lead_seconds: &str) -> Result<Self> {
        let mut script = Command::new(concat!(env!("CARGO_MANIFEST_DIR"), "/tests/services/run"));
        script.args(["--with-tor", "sh", "-c", "echo $GHOSTOR_TOR_NETWORK && cat"]);
        script.env("GHOSTOR_TOR_LEAD", lead_seconds).stdin(Stdio::piped());
        let (script, folder) = Service::start(&mut script)?;
        Ok(Self { script, folder: folder.into() })
    }
}

impl Drop for Network {
    fn drop(&mut self) {
        self.script.end_input();
    }
}

/// A new onion service takes a while to be found.
async fn join(stage: &Stage, home: &str, config: &Path) -> Result<User> {
    let (options, start) = (InitOptions::default().tor_config(config), Instant::now());
    let user = loop {
        match User::init_with(stage.path(home), &stage.address, options.clone()).await {
            Err(_) if start.elapsed() < PATIENCE => tokio::time::sleep(PATIENCE / 240).await,
            joined => break joined?,
        }
    };
    user.put("chart", CONTENT).await?;
    Ok(user)
}

async fn wait_for_a_circuit(home: &Path) -> Result<()> {
    let start = Instant::now();
    loop {
        let status = Agent::status(home).await?.context("the agent has ended")?;
        if matches!(status, AgentStatus::Ready { circuits: 1.., .. }) {
            return Ok(());
        }
        ensure!(start.elapsed() < PATIENCE, "the agent gets no circuit: {status:?}");
        tokio::time::sleep(Duration::from_millis(100)).await;
    }
}

async fn by_sdk(user: &User) -> Result<f64> {
    let start = Instant::now();
    ensure!(user.get("chart").await?.bytes == CONTENT, "other content came back");
    Ok(start.elapsed().as_secs_f64())
}

/// From the start of the process to its end.
fn by_command(home: &Path) -> Result<f64> {
    let start = Instant::now();
    let ran = ghostor(home).args(["get", "chart"]).output()?;
    ensure!(ran.stdout == CONTENT, "`get` failed: {}", String::from_utf8_lossy(&ran.stderr));
    Ok(start.elapsed().as_secs_f64())
}
