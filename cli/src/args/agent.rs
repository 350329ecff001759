//! The commands for a home's resident process.

use clap::Subcommand;
use ghostor_sdk::Agent;

#[derive(Subcommand)]
pub enum AgentCommand {
    /// Stay in the foreground, and lend this home's other commands a Tor that is ready
    Run {
        /// Keep about this many unused circuits; to an onion server, so many are built in five
        /// minutes, however many are used
        #[arg(long, value_name = "N", default_value_t = Agent::DEFAULT_CIRCUITS)]
        circuits: u8,
    },
    /// Show whether an agent is running, and how many circuits it has ready
    Status,
}
