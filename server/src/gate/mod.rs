//! What bounds the cost of a stranger's call: proof of work, memory, threads and disk.

mod admission;
mod disk;
mod memory;
mod workers;

pub use admission::{Admission, Solution, Toll};
pub use disk::{Disk, Room};
pub use memory::{Budget, Budgets, FREE_BYTES, Held, Intake};
pub use workers::Workers;
