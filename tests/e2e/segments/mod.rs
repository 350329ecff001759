//! What the server does with a folder's segments, seen by a client that signs whatever it is told to.

mod clearing;
mod keys;
mod lists;
mod operating;
mod reads;
mod scene;
mod uploads;
mod versions;
