//! Prometheus's text format. Counts only: no name or object id leaves the home this way.

use std::io;

use axum::Router;
use axum::http::header::CONTENT_TYPE;
use axum::routing::get;
use ghostor_io::serve::{Service, bind};
use ghostor_sdk::Endpoint;
use tokio::sync::watch;

use super::reporter::Passes;
use crate::{Report, Verdict};

pub async fn serve(listen: &Endpoint, page: watch::Receiver<String>) -> io::Result<Service> {
    let answer = move || {
        std::future::ready(([(CONTENT_TYPE, "text/plain; version=0.0.4")], page.borrow().clone()))
    };
    let service =
        Service::start(bind(listen).await?, Router::new().route("/metrics", get(answer)))?;
    tracing::info!("metrics are at http://{}/metrics", service.endpoint());
    Ok(service)
}

pub fn render(report: &Report, passes: Passes) -> String {
    let count = |items: usize| vec![(String::new(), items as u64)];
    let number = |value: Option<u64>| Vec::from_iter(value.map(|value| (String::new(), value)));
    let objects = [Verdict::Verified, Verdict::Pending, Verdict::Unverifiable, Verdict::Misbehaved]
        .map(|verdict| {
            let having = report.objects.iter().filter(|object| object.verdict == verdict);
            (format!("{{verdict=\"{verdict}\"}}"), having.count() as u64)
        });
    let open = report.alarms.iter().filter(|alarm| !alarm.acknowledged).count();
    let proofs = report.alarms.iter().filter(|alarm| alarm.proof.is_some()).count();
    let metrics = [
        ("objects", "Watched objects.", objects.to_vec()),
        ("open_alarms", "Alarms that nobody has acknowledged.", count(open)),
        ("proofs", "Proofs that the server misbehaved.", count(proofs)),
        ("delayed", "1 if the server or the ledger was away.", count(report.is_delayed().into())),
        (
            "final_epoch",
            "The last epoch seen to be final.",
            number(report.final_epoch.map(|e| e.0)),
        ),
        ("last_pass_timestamp_seconds", "When the last pass ended.", number(passes.last_ended_at)),
        ("passes_total", "Passes since the verifier started.", number(Some(passes.count))),
    ];
    let mut page = String::new();
    for (name, help, samples) in metrics {
        let kind = if name.ends_with("_total") { "counter" } else { "gauge" };
        let name = format!("ghostor_verifier_{name}");
        page += &format!("# HELP {name} {help}\n# TYPE {name} {kind}\n");
        page.extend(samples.iter().map(|(labels, value)| format!("{name}{labels} {value}\n")));
    }
    page
}
