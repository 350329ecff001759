//! Results go to standard output, and all else to standard error. Neither can drive a terminal.

use std::io::{self, Write};
use std::sync::LazyLock;
use std::time::Duration;

use ghostor_proto::text::Inert;
use ghostor_sdk::{Access, Verdict};
use indicatif::{MultiProgress, ProgressBar, ProgressFinish, ProgressStyle};
use serde_json::Value;

const KNOWN_TRANSFER: &str = "{wide_bar} {bytes}/{total_bytes} {bytes_per_sec} {eta}";

/// So that a message is not written over a bar.
static BARS: LazyLock<MultiProgress> = LazyLock::new(MultiProgress::new);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Exit {
    Done = 0,
    Error = 1,
    Misbehaved = 3,
    NotVerified = 4,
    ConditionFailed = 5,
}

impl From<Verdict> for Exit {
    fn from(verdict: Verdict) -> Self {
        match verdict {
            Verdict::Verified => Self::Done,
            Verdict::Pending | Verdict::Unverifiable => Self::NotVerified,
            Verdict::Misbehaved => Self::Misbehaved,
        }
    }
}

#[derive(Clone, Copy)]
pub struct Output {
    pub json: bool,
}

impl Output {
    /// Prints a result: `value` with `--json`, and `lines` without.
    pub fn result<L: AsRef<str>>(
        self,
        value: Value,
        lines: impl IntoIterator<Item = L>,
    ) -> io::Result<()> {
        let mut out = io::BufWriter::new(io::stdout().lock());
        if self.json {
            writeln!(out, "{}", inert_json(&value))?;
        } else {
            lines.into_iter().try_for_each(|line| writeln!(out, "{}", Inert(line.as_ref())))?;
        }
        out.flush()
    }

    /// For a command whose only result is that it worked: a message, unless JSON was asked for.
    pub fn done(self, value: Value, message: &str) -> io::Result<()> {
        if !self.json {
            tell(&Inert(message).to_string());
        }
        self.result::<&str>(value, [])
    }
}

pub fn tell(message: &str) {
    for line in message.lines() {
        let _ = BARS.suspend(|| writeln!(io::stderr(), "{}", Inert(line)));
    }
}

/// An amount in a chain's own coin, as wallets show it.
pub fn coins(wei: u128) -> String {
    const WEI_PER_COIN: u128 = 10u128.pow(18);
    let exact = format!("{}.{:018}", wei / WEI_PER_COIN, wei % WEI_PER_COIN);
    exact.trim_end_matches('0').trim_end_matches('.').into()
}

/// JSON escapes only the ASCII controls by itself.
pub fn inert_json(value: &Value) -> String {
    let escape = |c: char| match Inert::must_escape(c) {
        true => format!("\\u{:04x}", c as u32),
        false => c.into(),
    };
    value.to_string().chars().map(escape).collect()
}

/// A bar that shows only on a terminal, and goes when it is dropped.
pub fn transfer_bar(total: Option<u64>) -> ProgressBar {
    match total {
        Some(total) => bar(Some(total), KNOWN_TRANSFER),
        None => bar(None, "{spinner} {bytes} {bytes_per_sec}"),
    }
}

/// For a transfer whose total is known only once it is under way.
pub fn with_total(bar: &ProgressBar, total: u64) {
    bar.set_length(total);
    bar.set_style(style(KNOWN_TRANSFER));
}

pub fn counting_bar(total: u64) -> ProgressBar {
    bar(Some(total), "{wide_bar} {pos}/{len} {eta}")
}

pub fn spinner(message: &'static str) -> ProgressBar {
    bar(None, "{spinner} {msg} {elapsed}").with_message(message)
}

fn bar(total: Option<u64>, template: &str) -> ProgressBar {
    let bar = total.map_or_else(ProgressBar::no_length, ProgressBar::new);
    let bar = BARS.add(bar.with_style(style(template)).with_finish(ProgressFinish::AndClear));
    if !bar.is_hidden() {
        bar.enable_steady_tick(Duration::from_millis(150));
    }
    bar
}

fn style(template: &str) -> ProgressStyle {
    ProgressStyle::with_template(template).unwrap_or_else(|_| ProgressStyle::default_bar())
}

pub fn access_word(access: Access) -> &'static str {
    match access {
        Access::Read => "read",
        Access::Write => "write",
    }
}
