//! A folder's root is its object's content. It is made, read and replaced by the same requests as any
//! other content, so the verifier checks it as it does any other.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures_util::future::BoxFuture;
use ghostor_folders::Swap;
use ghostor_proto::content::{PART_BYTES, PART_CHUNKS};
use ghostor_proto::segment::SegmentList;
use ghostor_proto::wire::{AwaitVersion, DescribeSegments, Transfer};
use ghostor_proto::{
    Entry, FolderMark, Format, MAX_ENTRIES_PER_EPOCH, ObjectId, Operation, Outcome, Rejection,
    Version,
};

use super::Call;
use super::chunks::Chunks;
use super::read::OpenedManifest;
use super::segments::Pass;
use super::send::Order;
use super::source::{Input, Source};
use super::spool::Spool;
use super::write::Content;
use crate::error::{Error, Result};
use crate::home::Mark;
use crate::lookups::Root;
use crate::transport::Line;
use crate::{PutOptions, Stamp, User};

/// Of the entries that an object takes in an epoch, one home leaves three quarters to the others.
const SHARE: u64 = MAX_ENTRIES_PER_EPOCH / 4;
const LONGEST_PAUSE: Duration = Duration::from_secs(2);

/// Is told how a folder stands and how a COMMIT would leave it, before that is signed, and may
/// forbid it.
pub type Witness = Box<dyn Fn(Mark, Mark) -> BoxFuture<'static, Result<()>> + Send + Sync>;

impl User {
    pub(crate) async fn create_folder(&self, name: &str) -> Result<Stamp> {
        create(Call::begin(self, name).await?).await
    }

    pub(crate) async fn create_catalog(&self, may_pay: bool) -> Result<Stamp> {
        create(Call::on_catalog(self, may_pay).await?).await
    }

    /// Waits for a while, and returns whether the server says that the version is another.
    pub(crate) async fn await_version(&self, object: ObjectId, known: Version) -> Result<bool> {
        let mut line = self.home.labelled_line(self.linkability.label(&self.home, object).await?);
        Ok(line.call(&AwaitVersion { object, known }).await?.version != Some(known))
    }
}

async fn create(mut call: Call) -> Result<Stamp> {
    call.owner().map_err(|_| call.error(Error::NameTaken))?;
    let root = ghostor_folders::Folder::first_root();
    let create = async {
        call.stock_wallet().await?;
        require_folders(&mut call.line).await?;
        call.write(Source::new(Input::bytes(&root)), &PutOptions::default().if_absent()).await
    };
    let result = Box::pin(create).await;
    match call.end(result).await {
        Err(Error::ConditionFailed { .. }) => Err(call.error(Error::NameTaken)),
        other => other.map(|written| written.stamp()),
    }
}

/// To be asked before a CREATE is journaled, or a token is shown.
pub async fn require_folders(line: &mut Line) -> Result<()> {
    match line.call(&DescribeSegments).await {
        Err(Error::Rejected(Rejection::Malformed(_))) => Err(Error::NoFolders),
        other => other.map(drop),
    }
}

/// Each of these returns `None` if the pass was out of date, and nothing was done.
impl Call {
    pub(super) async fn read_root(&mut self, pass: &Pass) -> Result<Option<Root>> {
        if !self.pace(pass).await? {
            return Ok(None);
        }
        let wanted = 0..PART_CHUNKS;
        let read = self.read_at(&pass.view, pass.keys.clone(), Transfer::Fetch(wanted.clone()));
        let Some(mut read) = read.await? else { return Ok(None) };
        let OpenedManifest { info, secrets } = read.open()?;
        if !read.manifest.is_folders() || secrets.len > PART_BYTES as u64 {
            return Err(Error::Unreadable("its content is no folder's root".into()));
        }
        let content = read.manifest.content();
        let mut chunks = Chunks::new(read.entered.body, content, secrets.data_key, wanted);
        let mut bytes = Vec::new();
        while let Some((_, chunk)) =
            self.next_plaintext(&mut chunks, &mut read.entered.sent).await?
        {
            bytes.extend(chunk);
        }
        bytes.truncate(secrets.len as usize);
        Ok(Some(Root { entry: read.entered.entry, bytes: Bytes::from(bytes), access: info.access }))
    }

    /// The entry is *applied*, or else it shows that the swap can never be.
    pub(super) async fn swap_root(
        &mut self,
        pass: &Pass,
        swap: &Swap,
        spool: &Arc<Spool>,
        witness: Option<&Witness>,
    ) -> Result<Option<Entry>> {
        let key = self.write_key(&pass.view, &pass.keys)?;
        let list = SegmentList { add: swap.add.clone(), drop: swap.drop.clone() };
        let mut source = Source::new(Input::bytes(&swap.root));
        if !source.is_one_part().await? || !list.is_possible() {
            return Err(Error::InvalidInput("the change is too large for one commit".into()));
        }
        let content = Content::in_one_part(&mut source, &PutOptions::default()).await?;
        let content = content.marked(Some(FolderMark { list: Some(list.digest()) }));
        if !self.pace(pass).await? {
            return Ok(None);
        }

        let expected = Version(swap.expected.0);
        let prepared = self.send(&pass.view, &key, Operation::Prepare.into()).await?;
        let prepared = match prepared.map(|entered| entered.entry) {
            Some(entry)
                if entry.outcome == Outcome::Prepared && entry.state.version == expected =>
            {
                entry
            }
            other => return Ok(other),
        };
        let (prepare, expected) = (prepared.head(), Some(expected));
        let order =
            content.order(&pass.keys, |manifest| Operation::Commit { prepare, manifest, expected });
        if let Some(witness) = witness {
            let after = Mark::of(pass.header, order.operation.new_manifest());
            witness(Mark::after(&prepared), after).await?;
        }
        let order = Order { segments: Some((list, spool.clone())), ..order };
        Ok(self.send(&pass.view, &key, order).await?.map(|entered| entered.entry))
    }

    /// Slows down as this home nears its share of the epoch. Returns false if that is used up.
    async fn pace(&mut self, pass: &Pass) -> Result<bool> {
        let made = self.user.home.entries_made(self.object, pass.view.statement.claim().epoch);
        let made = made.await?;
        if let Some(pause) = pause_after(made) {
            tokio::time::sleep(pause).await;
        }
        // A swap makes two.
        Ok(made + 2 <= SHARE)
    }
}

/// The pause grows as the rest shrinks, so that the second half of the share lasts half an hour.
fn pause_after(made: u64) -> Option<Duration> {
    let left = u32::try_from(SHARE.saturating_sub(made)).unwrap_or(u32::MAX).max(1);
    (made >= SHARE / 2).then(|| (Duration::from_secs(300) / left).min(LONGEST_PAUSE))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn half_of_the_share_is_free_and_the_rest_outlasts_two_usual_epochs() {
        assert_eq!(pause_after(SHARE / 2 - 1), None);
        assert!((0..SHARE).filter_map(pause_after).sum::<Duration>() > Duration::from_secs(1800));
        assert_eq!(pause_after(u64::MAX), Some(LONGEST_PAUSE));
    }
}
