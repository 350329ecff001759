//! A home's resident process.

use std::path::Path;

use anyhow::Result;
use ghostor_sdk::{Agent, AgentStatus};
use ghostor_server::LogFormat;
use serde_json::json;

use super::stop_signal;
use crate::args::AgentCommand;
use crate::log;
use crate::output::{Exit, Output};

pub async fn manage(home: &Path, command: AgentCommand, output: Output) -> Result<Exit> {
    match command {
        AgentCommand::Run { circuits } => run(home, circuits, output).await,
        AgentCommand::Status => status(home, output).await,
    }
}

async fn run(home: &Path, circuits: u8, output: Output) -> Result<Exit> {
    log::log_to_standard_error(if output.json { LogFormat::Json } else { LogFormat::Text });
    let (stop, agent) = (stop_signal()?, Agent::bind(home).await?.circuits(circuits));
    let socket = agent.socket().display().to_string();
    output.result(json!({ "socket": socket }), [&socket])?;
    tokio::select! {
        failed = agent.run() => match failed? {},
        () = stop => Ok(Exit::Done),
    }
}

async fn status(home: &Path, output: Output) -> Result<Exit> {
    let Some(status) = Agent::status(home).await? else {
        output.result(json!({ "running": false }), ["no agent is running"])?;
        return Ok(Exit::Error);
    };
    let (tor, circuits, problem) = match status {
        AgentStatus::Ready { circuits, .. } => ("ready", circuits, None),
        AgentStatus::Starting => ("starting", 0, None),
        AgentStatus::Failed(problem) => ("failed", 0, Some(problem)),
        _ => ("idle", 0, None),
    };
    let mut lines = vec![format!("tor       {tor}"), format!("circuits  {circuits}")];
    lines.extend(problem.iter().map(|problem| format!("problem   {problem}")));
    let value = json!({ "running": true, "tor": tor, "circuits": circuits, "problem": problem });
    output.result(value, lines)?;
    Ok(Exit::Done)
}
