//! The targets, each held against the median of one figure.

use anyhow::{Context, Result};
use ghostor_load::{Figure, Table};
use serde_json::{Value, json};

use crate::Report;

#[derive(Clone, Copy)]
pub enum Bound {
    AtMost(f64),
    AtLeast(f64),
}

pub struct Goal {
    pub what: String,
    pub figure: Figure,
    bound: Bound,
}

impl Report {
    /// `cell` is the row and the column in `table`.
    pub fn aim(&mut self, what: &str, table: &Table, cell: [&str; 2], bound: Bound) -> Result<()> {
        let figure = table.figure(cell[0], cell[1]).with_context(|| format!("no {cell:?}"))?;
        self.goals.push(Goal { what: what.into(), figure: figure.clone(), bound });
        Ok(())
    }
}

impl Goal {
    /// How much of its allowance a value uses: up to 1 meets the target.
    pub fn share(&self, value: f64) -> f64 {
        match self.bound {
            Bound::AtMost(most) => value / most,
            Bound::AtLeast(least) => least / value,
        }
    }

    pub fn is_met(&self) -> bool {
        self.share(self.figure.median()) <= 1.0
    }

    pub fn target(&self) -> String {
        match self.bound {
            Bound::AtMost(most) => format!("≤ {most}"),
            Bound::AtLeast(least) => format!("≥ {least}"),
        }
    }

    pub fn json(&self) -> Value {
        let (what, figure) = (&self.what, self.figure.json());
        json!({ "what": what, "target": self.target(), "figure": figure, "met": self.is_met() })
    }
}

pub fn lines(goals: &[Goal]) -> Vec<String> {
    let line = |goal: &Goal| {
        let result = if goal.is_met() { "met" } else { "**missed**" };
        format!("| {} | {} | {} | {result} |", goal.what, goal.target(), goal.figure)
    };
    let head = ["| What | Target | Measured | |", "|---|---|---|---|"].map(String::from);
    head.into_iter().chain(goals.iter().map(line)).collect()
}
