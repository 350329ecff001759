//! Servers on PostgreSQL and on Ceph's S3 gateway.

mod buckets;
mod chaos;
mod conformance;
mod database;
mod failover;
mod fleet;
mod folders;
mod moving;
mod outages;
mod setup;
mod sharing;
