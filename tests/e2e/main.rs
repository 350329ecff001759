//! End-to-end tests, in one binary so that they link once.
#![cfg(test)]

mod support;

mod access;
mod agent;
mod altered_replies;
mod backups;
mod bad_requests;
mod command_line;
mod conformance;
mod content;
mod copied_folders;
mod crashes;
mod daemon;
mod damaged_records;
mod flood;
mod folders;
mod formats;
mod health;
mod hidden_servers;
mod hostile_history;
mod interruptions;
mod leaving;
mod ledgers;
mod lies;
mod linearizability;
mod migrating;
mod monitoring;
mod moving;
mod operating;
mod own_knowledge;
mod payments;
mod pipelining;
mod privacy;
mod readme;
mod retention;
mod sdk;
mod segments;
mod services;
mod simulation;
mod splicing;
mod sync;
mod transcript;
mod transports;
mod typed_input;
mod verdicts;
