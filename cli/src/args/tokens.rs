//! The ways to come by tokens, and their help.

use std::ffi::OsString;
use std::path::PathBuf;

use clap::Subcommand;

#[derive(Subcommand)]
pub enum TokensCommand {
    /// Earn tokens with proof of work, in batches of 16
    Get {
        /// How many, at least
        #[arg(value_name = "N")]
        count: u64,
    },
    /// Turn a voucher into tokens
    Redeem {
        /// The voucher: gvou1…
        code: OsString,
    },
    /// Show a payment request for any wallet, and wait until it is paid and final
    Buy {
        /// How many; the same number again goes on with an unfinished order
        #[arg(value_name = "N")]
        count: u32,
        /// Do not wait: take the tokens if they are paid for, and otherwise say what is missing
        #[arg(long)]
        no_wait: bool,
    },
    /// Draw tokens from a member's allowance
    Draw {
        /// How many
        #[arg(value_name = "N")]
        count: u32,
        /// The membership code: gmem1…
        code: OsString,
    },
    /// Print how many tokens the wallet holds, and name unfinished orders
    Balance,
    /// Show the ways to pay, as the ledger has them
    Prices,
    /// Move tokens out of the wallet into a new file, for another device
    Export {
        /// How many
        #[arg(value_name = "N")]
        count: u32,
        /// The file; whoever has it can spend them
        file: PathBuf,
    },
    /// Take in the tokens of a file that `export` wrote
    Import {
        /// The file
        file: PathBuf,
    },
}
