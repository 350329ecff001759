//! What the latest `open` of each object showed. It saves work and decides nothing: a statement is
//! reused only if the records give the same one again, and a key only if it is the one needed.

use std::sync::{Mutex, MutexGuard, PoisonError};

use ghostor_proto::crypto::{Checked, Signed, SigningKey};
use ghostor_proto::{HeaderSummary, ObjectId, Opened, Request};

const SLOTS: usize = 1 << 13;

type Slot = Option<(Signed<Opened>, Option<HeaderSummary>)>;

/// An object has one slot, by its id, and takes it from whichever had it before.
pub struct Statements(Vec<Mutex<Slot>>);

impl Default for Statements {
    fn default() -> Self {
        Self(std::iter::repeat_with(Mutex::default).take(SLOTS).collect())
    }
}

impl Statements {
    pub fn sign(
        &self,
        key: &SigningKey,
        opened: Opened,
        header: Option<HeaderSummary>,
    ) -> Signed<Opened> {
        let mut slot = self.slot(opened.object);
        slot.take_if(|(signed, _)| *signed.claim() != opened);
        slot.get_or_insert_with(|| (key.sign(opened), header)).0.clone()
    }

    /// Checks a signature before its request takes its turn, which all requests take on one thread.
    pub fn check_ahead(&self, signed: &Signed<Request>) -> Option<Checked> {
        let request = signed.claim();
        let header = self.slot(request.object).as_ref().and_then(|(_, header)| *header);
        let header = header.filter(|header| Some(header.id) == request.header);
        signed.check(&request.required_key(header)?).ok()
    }

    fn slot(&self, object: ObjectId) -> MutexGuard<'_, Slot> {
        let [low, high, ..] = *object.as_bytes();
        let slot = &self.0[usize::from(u16::from_le_bytes([low, high])) % SLOTS];
        slot.lock().unwrap_or_else(PoisonError::into_inner)
    }
}
