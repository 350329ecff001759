//! Gathers an epoch's change list while its map is built.

use ghostor_proto::changes::{ChangeList, MAX_TAGS, Tag};
use ghostor_proto::{Epoch, Head, ObjectId, Policy, ServerId};

pub struct Lister {
    server: ServerId,
    epoch: Epoch,
    /// `None` if the epoch gets no list.
    tags: Option<Vec<Tag>>,
}

impl Lister {
    pub fn new(server: ServerId, epoch: Epoch, policy: &Policy) -> Self {
        Self { server, epoch, tags: policy.allows_lists().then(Vec::new) }
    }

    pub fn add(&mut self, heads: &[(ObjectId, Head)]) {
        self.tags.take_if(|tags| tags.len() + heads.len() > MAX_TAGS);
        if let Some(tags) = &mut self.tags {
            tags.extend(heads.iter().map(|(object, _)| Tag::of(self.server, self.epoch, *object)));
        }
    }

    pub fn finish(self) -> Option<ChangeList> {
        Some(ChangeList::new(self.epoch, self.tags?))
    }
}
