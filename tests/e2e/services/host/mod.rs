//! These change the network and the mounts of their sandbox, and need no Tor.

mod disk;
mod network;
mod power_cuts;
mod sync;
