//! Prometheus's text format.

use axum::http::header::CONTENT_TYPE;
use axum::response::{IntoResponse, Response};

/// A name that ends in `_total` is a counter, and any other a gauge.
#[derive(Clone, Default)]
pub struct MetricsPage {
    prefix: &'static str,
    text: String,
}

impl MetricsPage {
    pub fn new(prefix: &'static str) -> Self {
        Self { prefix, text: String::new() }
    }

    pub fn add(&mut self, name: &str, help: &str, value: Option<u64>) {
        self.add_labelled(name, help, value.map(|value| (String::new(), value)));
    }

    pub fn add_labelled(
        &mut self,
        name: &str,
        help: &str,
        samples: impl IntoIterator<Item = (String, u64)>,
    ) {
        let kind = if name.ends_with("_total") { "counter" } else { "gauge" };
        let name = format!("{}_{name}", self.prefix);
        self.text += &format!("# HELP {name} {help}\n# TYPE {name} {kind}\n");
        self.text.extend(samples.into_iter().map(|(labels, value)| match labels.is_empty() {
            true => format!("{name} {value}\n"),
            false => format!("{name}{{{labels}}} {value}\n"),
        }));
    }
}

impl IntoResponse for MetricsPage {
    fn into_response(self) -> Response {
        ([(CONTENT_TYPE, "text/plain; version=0.0.4")], self.text).into_response()
    }
}
