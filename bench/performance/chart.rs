//! One bar for each target, scaled so that all targets lie on one line.

use crate::goals::Goal;

const LABELS: f64 = 440.0;
/// From a bar's start to the targets' line. A bar is cut off at twice this.
const UNIT: f64 = 170.0;
const ROW: usize = 22;
const TOP: usize = 34;

pub fn draw(goals: &[Goal]) -> String {
    let (width, height) = (LABELS + 2.0 * UNIT + 270.0, TOP + ROW * goals.len() + 8);
    let bars: String =
        goals.iter().enumerate().map(|(at, goal)| bar(goal, TOP + ROW * at)).collect();
    let line = x_of(1.0);
    format!(
        r##"<svg xmlns="http://www.w3.org/2000/svg" width="{width}" height="{height}" font-family="sans-serif" font-size="12">
<rect width="100%" height="100%" fill="#fff"/>
{bars}<path d="M{line} 26V{height}" stroke="#000" stroke-dasharray="4 3"/>
<text x="{line}" y="18" text-anchor="middle">the target (a shorter bar is better; bars stop at twice the target)</text>
</svg>
"##
    )
}

fn bar(goal: &Goal, top: usize) -> String {
    let (least, most) = goal.figure.spread();
    let [end, from, to] = [goal.figure.median(), least, most].map(|value| x_of(goal.share(value)));
    let (label, figure, length) = (LABELS - 8.0, x_of(2.0) + 8.0, end - LABELS);
    let (middle, base) = (top + 8, top + 12);
    let colour = if goal.is_met() { "#4c9bd6" } else { "#e08214" };
    format!(
        r##"<text x="{label}" y="{base}" text-anchor="end">{}</text>
<rect x="{LABELS}" y="{top}" width="{length:.1}" height="16" fill="{colour}"/>
<path d="M{from:.1} {middle}H{to:.1}" stroke="#000"/>
<text x="{figure}" y="{base}">{}; target {}</text>
"##,
        goal.what,
        goal.figure,
        goal.target()
    )
}

fn x_of(share: f64) -> f64 {
    LABELS + UNIT * share.min(2.0)
}
