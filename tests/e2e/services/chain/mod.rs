//! A real Ethereum node, started anew for each test.

mod buying;
mod contract;
pub mod node;
mod publishing;
mod quirks;
mod reading;
