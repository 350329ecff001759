//! How far back a pass looks for each object.
//!
//! Whoever follows the lists sees only anchors and listed epochs. So an object that has no trail is
//! checked in those too, back beyond its own first epoch, or a server could show this home a head
//! that no other user of the object will ever look at.

use std::collections::HashMap;

use ghostor_proto::changes::SEASON_EPOCHS;
use ghostor_proto::{Epoch, ObjectId};
use ghostor_sdk::internal::Watched;

use super::fetch::Setback;
use super::ledger::{MAX_CHECKPOINTS, current, first_unchecked};
use crate::Verifier;

/// Another release has verified this home for so long that the trail's anchors may be pruned.
const STALE_AFTER: u64 = 4 * SEASON_EPOCHS;

/// So that one read of the ledger reaches from there to the present.
const FURTHEST_BACK: u64 = MAX_CHECKPOINTS as u64 / 2;

pub type Starts = HashMap<ObjectId, Epoch>;

pub struct Reach {
    pub starts: Starts,
    /// The first epoch whose checkpoint is needed.
    pub earliest: Option<Epoch>,
}

/// An object with a past is checked from the floor, since the server need keep nothing before it.
pub async fn of(
    verifier: &Verifier,
    watchlist: &mut [Watched],
    follows_lists: bool,
) -> Result<Reach, Setback> {
    for watched in watchlist.iter_mut() {
        let from = first_unchecked(watched).unwrap_or_default();
        watched.trail.take_if(|trail| trail.through.0.saturating_add(STALE_AFTER) < from.0);
    }
    let has_past = |watched: &Watched| watched.watch_from == Some(Epoch(0));
    let is_new = |watched: &Watched| {
        watched.trail.map(|trail| trail.through.next()) < first_unchecked(watched)
    };
    let now =
        match watchlist.iter().any(|watched| has_past(watched) || follows_lists && is_new(watched))
        {
            true => Some(verifier.in_time(current(verifier)).await?),
            false => None,
        };
    let floor = now.as_ref().map(|now| now.floor);
    let oldest_list =
        now.map(|now| now.floor.next().max(Epoch(now.latest.0.saturating_sub(FURTHEST_BACK))));
    let (mut starts, mut anchors) = (Starts::new(), Vec::new());
    for watched in watchlist {
        watched.watch_from = floor.filter(|_| has_past(watched)).or(watched.watch_from);
        let Some(from) = first_unchecked(watched) else { continue };
        // Without lists, every epoch since an anchor stands in for the listed ones. Others may not
        // have checked the last anchor yet, so it is the one before.
        let two_anchors_back =
            verifier.seasons.start_of(Epoch(from.0.saturating_sub(verifier.seasons.epochs)));
        let furthest = oldest_list.filter(|_| follows_lists).unwrap_or(two_anchors_back);
        let followed = watched.trail.map_or(Epoch(0), |trail| trail.through.next());
        starts.insert(watched.object, from.min(furthest.max(followed)));
        anchors.extend(
            watched.trail.map(|trail| verifier.seasons.anchor_from(trail.proven_at.next())),
        );
    }
    Ok(Reach { earliest: starts.values().copied().chain(anchors).min(), starts })
}
