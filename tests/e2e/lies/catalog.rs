//! The lies, and what each must come to.

use crate::support::world::{ALICE, BOB, CAROL};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Due {
    /// Misbehaved, with a proof of this offence.
    Proof(&'static str),
    /// Unverifiable at once, with an alarm of this cause.
    Alarm(&'static str),
    /// Pending until the deadline, and unverifiable after it.
    Overdue,
}

macro_rules! lies {
    ($($lie:ident, $test:ident: $victim:expr => $due:expr;)+) => {
        #[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
        pub enum Lie { $($lie),+ }

        impl Lie {
            pub const ALL: &[Self] = &[$(Self::$lie),+];

            /// Whose verifier must notice, and how.
            pub fn due(self) -> (usize, Due) {
                use Due::*;
                match self { $(Self::$lie => ($victim, $due)),+ }
            }
        }

        $(#[tokio::test]
        async fn $test() {
            super::is_caught(Lie::$lie).await;
        })+
    };
}

lies! {
    Fork, a_fork_between_two_users: BOB => Proof("fork");
    ForkAndRejoin, a_fork_that_is_joined_again: BOB => Proof("fork");
    RollbackWithinEpoch, a_rollback_within_an_epoch: BOB => Proof("dropped");
    RollbackAcrossEpochs, a_rollback_across_epochs: BOB => Proof("rewound");
    StaleRead, a_stale_read: CAROL => Proof("false-outcome");
    DroppedWrite, a_dropped_write: BOB => Proof("dropped");
    DroppedRead, a_dropped_read: CAROL => Proof("dropped");
    Reordering, a_read_and_a_write_reordered: CAROL => Proof("fork");
    ReplayedWrite, a_replayed_write: CAROL => Proof("false-outcome");
    ReplayedRead, a_replayed_read: ALICE => Proof("inadmissible");
    PrepareUsedTwice, one_prepare_committed_twice: CAROL => Proof("inadmissible");
    InventedPrepare, a_commit_with_no_prepare: CAROL => Proof("inadmissible");
    RevokedKey, a_write_under_a_revoked_key: ALICE => Proof("inadmissible");
    SupersededApplied, a_superseded_write_applied: CAROL => Proof("false-outcome");
    FalseConflict, a_false_conflict: BOB => Proof("false-outcome");
    FalseRefusal, a_false_refusal: BOB => Proof("false-refusal");
    OldHeader, an_old_header_from_open: CAROL => Proof("false-header");
    NoSuchObject, no_such_object_for_one_that_exists: CAROL => Proof("denied");
    NoSuchObjectInItsEpoch, no_such_object_right_after_its_receipt: ALICE => Alarm("contradiction");
    FinalEpochNamed, an_answer_that_was_true_in_a_final_epoch: CAROL => Alarm("contradiction");
    LeftOutOfMap, an_object_left_out_of_the_map: ALICE => Proof("dropped");
    UntouchedRewound, an_untouched_object_rewound_in_the_map: CAROL => Proof("rewound");
    MovedReceipt, a_receipt_moved_to_another_epoch: CAROL => Proof("dropped");
    TwoCheckpoints, two_checkpoints_for_one_epoch: BOB => Proof("two-checkpoints");
    BrokenCheckpoints, a_broken_checkpoint_chain: ALICE => Proof("broken-checkpoints");
    NoCheckpoint, no_checkpoint_at_all: BOB => Overdue;
    EndlessEpoch, an_epoch_that_never_ends: BOB => Overdue;
    FarFutureEpoch, an_epoch_that_never_begins: CAROL => Overdue;
    HistoryWithheld, history_withheld: BOB => Alarm("history");
    HistoryCutShort, history_cut_short: BOB => Alarm("history");
    HistoryAltered, history_altered_and_not_signed: BOB => Alarm("history");
    HistoryPutOff, history_put_off_for_ever: BOB => Overdue;
    UnlistedWrite, a_write_left_out_of_its_list: BOB => Proof("unlisted-entry");
    UnlistedToAWatcher, anothers_write_left_out_of_its_list: CAROL => Proof("unlisted-move");
    IdleRewound, an_idle_object_rewound_and_not_listed: CAROL => Proof("rewound");
    DeniedAtAnAnchor, an_object_denied_only_at_an_anchor: CAROL => Proof("rewound");
    DeniedToAStranger, an_object_denied_for_one_epoch_to_one_who_does_not_watch_it: CAROL => Proof("rewound");
    NewcomerShownOldHead, a_newcomer_shown_an_old_head: CAROL => Proof("rewound");
    ListWithheld, a_list_withheld: BOB => Alarm("history");
    ListAltered, a_list_altered: BOB => Alarm("history");
}

impl Lie {
    pub fn aims_at_lists(self) -> bool {
        self >= Self::UnlistedWrite
    }

    /// Whether no answer to the victim rested on it.
    pub fn waits_for_an_anchor(self) -> bool {
        matches!(self, Self::UnlistedToAWatcher | Self::IdleRewound | Self::DeniedAtAnAnchor)
    }
}
