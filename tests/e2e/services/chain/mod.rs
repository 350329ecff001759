//! A real Ethereum node, started anew for each test.

mod buying;
mod contract;
mod node;
mod publishing;
mod reading;
