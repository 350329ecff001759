//! What a server can be proven to have done, in words for whoever reads the proof.

use ghostor_proto::{Epoch, Outcome, Seq, Violation};

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Offence {
    #[error(
        "The server signed two different checkpoints for epoch {0}. It has kept two pasts, and \
         shown them to different people or at different times."
    )]
    TwoCheckpoints(Epoch),
    #[error(
        "The server's checkpoint for epoch {0} does not follow on from the one before it. It has \
         rewritten its past."
    )]
    BrokenCheckpoints(Epoch),
    #[error(
        "The server signed for two different histories of the object, which part at or before \
         entry {0}. It has forked the object, or rolled it back."
    )]
    Fork(Seq),
    #[error(
        "The server signed a receipt for entry {seq}, a {operation} in epoch {epoch}, but its \
         checkpoint for epoch {checkpoint} leaves that entry out. It has dropped the {operation}, \
         or rolled the object back."
    )]
    Dropped { seq: Seq, operation: &'static str, epoch: Epoch, checkpoint: Epoch },
    #[error(
        "The server's checkpoint for epoch {earlier} has the object at entry {seq}, and its \
         checkpoint for epoch {later} has less. It has rolled the object back."
    )]
    Rewound { earlier: Epoch, seq: Seq, later: Epoch },
    #[error(
        "The server put entry {seq} in epoch {epoch}, where by its own statements it cannot \
         stand. It has moved or rewritten part of the object's history."
    )]
    Misdated { seq: Seq, epoch: Epoch },
    #[error("The server accepted a request as entry {seq}, although {violation}.")]
    Inadmissible { seq: Seq, violation: Violation },
    #[error(
        "The server answered entry {seq}, a {operation}, with an outcome ({outcome:?}) or a state \
         that does not follow from the entry before it. It has served stale data, or misjudged a \
         write."
    )]
    FalseOutcome { seq: Seq, operation: &'static str, outcome: Outcome },
    #[error("The server signed that a request would never be carried out, and it is entry {0}.")]
    FalseRefusal(Seq),
    #[error("In epoch {0} the server denied that the object existed. It had existed since before.")]
    Denied(Epoch),
    #[error(
        "In epoch {0} the server showed a header that the object did not have at any time in that \
         epoch. An old header can hide a grant or undo a revocation."
    )]
    FalseHeader(Epoch),
    #[error(
        "The server signed a receipt for entry {seq} in epoch {epoch}, but that epoch's change list \
         leaves the object out. It has hidden the entry from the object's other users."
    )]
    UnlistedEntry { seq: Seq, epoch: Epoch },
    #[error(
        "The object's head moved in epoch {0}, but that epoch's change list leaves the object out. \
         The server has hidden a change from the object's users."
    )]
    UnlistedMove(Epoch),
}

impl Offence {
    pub fn kind(&self) -> &'static str {
        match self {
            Self::TwoCheckpoints(_) => "two-checkpoints",
            Self::BrokenCheckpoints(_) => "broken-checkpoints",
            Self::Fork(_) => "fork",
            Self::Dropped { .. } => "dropped",
            Self::Rewound { .. } => "rewound",
            Self::Misdated { .. } => "misdated",
            Self::Inadmissible { .. } => "inadmissible",
            Self::FalseOutcome { .. } => "false-outcome",
            Self::FalseRefusal(_) => "false-refusal",
            Self::Denied(_) => "denied",
            Self::FalseHeader(_) => "false-header",
            Self::UnlistedEntry { .. } => "unlisted-entry",
            Self::UnlistedMove(_) => "unlisted-move",
        }
    }
}
