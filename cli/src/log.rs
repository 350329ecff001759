//! What the libraries have to say, on standard error.

use std::fmt;

use ghostor_server::LogFormat;
use tracing::field::Field;
use tracing::{Event, Subscriber};
use tracing_subscriber::filter::{LevelFilter, Targets};
use tracing_subscriber::layer::Context;
use tracing_subscriber::prelude::*;

use crate::output::tell;

/// For the commands that run until they are stopped.
pub fn log_to_standard_error(format: LogFormat) {
    let ours = Targets::new().with_target("ghostor", LevelFilter::INFO);
    let log = tracing_subscriber::fmt::layer().with_writer(std::io::stderr).with_target(false);
    let log = log.with_ansi(false);
    let log = match format {
        LogFormat::Json => log.json().flatten_event(true).boxed(),
        _ => log.boxed(),
    };
    tracing_subscriber::registry().with(log).with(ours).init();
}

/// For the others, which show it as plain messages.
pub fn show_progress_of_tor() {
    let tor = Targets::new().with_targets(
        ["ghostor_tor", "ghostor_server::route", "ghostor_sdk", "ghostor_s3", "ghostor_mount"]
            .map(|part| (part, LevelFilter::INFO)),
    );
    tracing_subscriber::registry().with(Messages).with(tor).init();
}

struct Messages;

impl<S: Subscriber> tracing_subscriber::Layer<S> for Messages {
    fn on_event(&self, event: &Event<'_>, _: Context<'_, S>) {
        event.record(&mut |_: &Field, message: &dyn fmt::Debug| tell(&format!("{message:?}")));
    }
}
