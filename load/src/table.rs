//! Figures from several runs, as Markdown and as JSON.

use std::fmt;

use serde_json::{Value, json};

/// One quantity, once for each run.
#[derive(Clone, Debug, Default)]
pub struct Figure(Vec<f64>);

impl Figure {
    pub fn median(&self) -> f64 {
        let middle = |at: usize| self.0.get(at / 2).copied().unwrap_or(f64::NAN);
        f64::midpoint(middle(self.0.len().saturating_sub(1)), middle(self.0.len()))
    }

    /// The least and the most.
    pub fn spread(&self) -> (f64, f64) {
        let or_nothing = |value: Option<&f64>| value.copied().unwrap_or(f64::NAN);
        (or_nothing(self.0.first()), or_nothing(self.0.last()))
    }

    pub fn add(&mut self, value: f64) {
        self.0.insert(self.0.partition_point(|other| *other < value), value);
    }

    pub fn json(&self) -> Value {
        let (least, most) = self.spread();
        json!({ "median": self.median(), "least": least, "most": most, "runs": self.0.len() })
    }
}

impl fmt::Display for Figure {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (median, (least, most)) = (self.median(), self.spread());
        let decimals = [10.0, 100.0].iter().filter(|limit| median < **limit).count();
        write!(f, "{median:.decimals$}")?;
        if self.0.len() > 1 {
            write!(f, " ({least:.decimals$}–{most:.decimals$})")?;
        }
        Ok(())
    }
}

/// Rows and columns stand in the order in which they were first recorded.
pub struct Table {
    title: String,
    columns: Vec<String>,
    rows: Vec<(String, Vec<Option<Figure>>)>,
}

impl Table {
    pub fn new(title: impl Into<String>) -> Self {
        Self { title: title.into(), columns: Vec::new(), rows: Vec::new() }
    }

    /// Adds one run's values to a row.
    pub fn record(&mut self, row: &str, values: &[(&str, f64)]) {
        let at = self.rows.iter().position(|(name, _)| name == row).unwrap_or_else(|| {
            self.rows.push((row.into(), Vec::new()));
            self.rows.len() - 1
        });
        for &(column, value) in values {
            let place = self.column(column).unwrap_or_else(|| {
                self.columns.push(column.into());
                self.columns.len() - 1
            });
            self.rows.iter_mut().for_each(|(_, cells)| cells.resize(self.columns.len(), None));
            self.rows[at].1[place].get_or_insert_default().add(value);
        }
    }

    pub fn figure(&self, row: &str, column: &str) -> Option<&Figure> {
        let (_, cells) = self.rows.iter().find(|(name, _)| name == row)?;
        cells.get(self.column(column)?)?.as_ref()
    }

    pub fn json(&self) -> Value {
        let row = |(name, cells): &(String, Vec<Option<Figure>>)| {
            let cells = self.columns.iter().zip(cells);
            let filled = cells.filter_map(|(column, cell)| Some((column, cell.as_ref()?.json())));
            json!({ "name": name, "figures": Value::from_iter(filled) })
        };
        json!({ "title": self.title, "rows": Value::from_iter(self.rows.iter().map(row)) })
    }

    /// Markdown, padded so that it reads well in a terminal too.
    pub fn lines(&self) -> Vec<String> {
        let head = [&self.title].into_iter().chain(&self.columns).cloned().collect();
        let mut grid: Vec<Vec<String>> = vec![head];
        for (name, cells) in &self.rows {
            let cells = cells.iter().map(|cell| cell.as_ref().map(Figure::to_string));
            grid.push(
                [name.clone()].into_iter().chain(cells.map(Option::unwrap_or_default)).collect(),
            );
        }
        let width = |at: usize| {
            grid.iter().filter_map(|row| Some(row.get(at)?.chars().count())).max().unwrap_or(0)
        };
        let widths: Vec<usize> = (0..=self.columns.len()).map(width).collect();
        grid.insert(1, widths.iter().map(|width| "-".repeat(*width)).collect());
        let line = |row: &Vec<String>| {
            let cells = row.iter().zip(&widths).map(|(cell, width)| format!("| {cell:width$} "));
            cells.chain(["|".into()]).collect()
        };
        grid.iter().map(line).collect()
    }

    fn column(&self, name: &str) -> Option<usize> {
        self.columns.iter().position(|column| column == name)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_cell_shows_the_median_and_the_spread_of_its_runs() {
        let mut table = Table::new("Work");
        [4.0, 1.0, 9.0, 2.0].into_iter().for_each(|ms| table.record("GET", &[("ms", ms)]));
        table.record("PUT", &[("rate", 250.4)]);
        let lines = [
            "| Work | ms               | rate |",
            "| ---- | ---------------- | ---- |",
            "| GET  | 3.00 (1.00–9.00) |      |",
            "| PUT  |                  | 250  |",
        ];
        assert_eq!(table.lines(), lines);
        assert_eq!(table.json()["rows"][0]["figures"]["ms"]["most"], 9.0);
    }
}
