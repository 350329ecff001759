//! Lends one process's Tor to the other processes of its home.

mod client;
mod messages;
mod service;

pub use client::{ThroughAgent, standing};
pub use service::{Lent, Offer, bind, serve};

const SOCKET: &str = "agent";
