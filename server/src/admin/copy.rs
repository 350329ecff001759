//! Moves a server to other stores.
//!
//! Two stores that both served would be a fork. So first the old records get a mark that only this
//! folder holds, and all other processes are evicted; then the copy is made; and one write to the
//! folder, at the end, gives up that mark for the new stores'. A crash before it leaves the server
//! where it was.

use std::io::ErrorKind;
use std::path::Path;
use std::sync::Arc;

use futures_util::{StreamExt, TryStreamExt, stream};
use ghostor_io::blocking;

use super::{Damage, Survey};
use crate::backends::{self, Placement, Site, Stores, marks};
use crate::blobs::Blobs;
use crate::config::{RecordsAt, Settings, StoreUrl};
use crate::error::Error;
use crate::records::rows::{self, Mark, Part};
use crate::records::{self, Access, Batch, Records, Row, keys};

const ROWS_PER_PAGE: usize = 512;
const BLOBS_AT_ONCE: usize = 8;

/// Copies the stopped server in `data` to empty stores, and makes it use those from now on. A store
/// that is left out stays. Any other process of the server stops signing, for good.
///
/// Nothing is deleted from the old stores. Content that is missing from them is reported.
pub async fn copy(
    data: &Path,
    records: Option<StoreUrl>,
    blobs: Option<StoreUrl>,
    progress: impl FnMut(&Survey),
) -> Result<Survey, Error> {
    records.as_ref().map(StoreUrl::records).transpose()?;
    blobs.as_ref().map(StoreUrl::blobs).transpose()?;
    let (site, _lock) = backends::lock_existing(data)?;
    let source = site.open(&Settings::default(), Access::Serve).await?;
    // The new store would not know of the loss, and would sign over it.
    let old = source.records.clone();
    blocking(move || records::require_no_rollback(&*old)).await?;
    let mut from = adopt(site, &source).await?;
    let seed = *from.next_mark.get_or_insert_with(Mark::generate);
    from.save(data)?;
    let mut to = from.with(records.as_ref(), blobs.as_ref());
    let next = NextMarks {
        records: seed.of(&to.records()),
        content: seed.of(&to.blobs().unwrap_or("".into())),
    };
    let target = Target::find(site, &from, &to, next).await?;

    let (shared_mark, own_mark) = (from.records_mark, Mark::generate());
    remark(site, &source, &mut from, own_mark).await?;
    let survey = match fill(&source, &target, own_mark, next, progress).await {
        Ok(survey) => survey,
        Err(error) => {
            // The other folders of this server can then start as they are.
            let _ = remark(site, &source, &mut from, shared_mark).await;
            return Err(error);
        }
    };
    (to.records_mark, to.next_mark) = (next.records, None);
    if target.blobs.is_some() {
        to.content_mark = next.content;
    }
    site.note_own_content(&mut to)?;
    to.save(data)?;
    Ok(survey)
}

/// Gives marks to the stores of a folder that has so far kept both itself.
async fn adopt(site: Site<'_>, source: &Stores) -> Result<Placement, Error> {
    let placement = site.placement()?;
    if !site.is_placed() {
        marks::mark_content(&*source.blobs, placement.content_mark).await?;
        placement.save(site.folder)?;
        marks::replace(&source.records, placement.records_mark, vec![placement.records_mark])
            .await?;
    }
    Ok(placement)
}

/// At every step, the mark in the folder is one of the records'.
async fn remark(
    site: Site<'_>,
    stores: &Stores,
    held: &mut Placement,
    new: Mark,
) -> Result<(), Error> {
    marks::replace(&stores.records, held.records_mark, vec![held.records_mark, new]).await?;
    held.records_mark = new;
    held.save(site.folder)?;
    marks::replace(&stores.records, new, vec![new]).await
}

/// Each depends on its store's URL. So a copy can go on where one failed, but what a failed copy
/// left never passes for the store that a later one filled.
#[derive(Clone, Copy)]
struct NextMarks {
    records: Mark,
    content: Mark,
}

/// The stores that are not the server's already.
struct Target {
    records: Option<Arc<dyn Records>>,
    blobs: Option<Arc<dyn Blobs>>,
}

impl Target {
    async fn find(
        site: Site<'_>,
        from: &Placement,
        to: &Placement,
        next: NextMarks,
    ) -> Result<Self, Error> {
        let mut target = Self { records: None, blobs: None };
        let blobs = site.open_blobs(to)?.0;
        if marks::of_content(&*blobs).await? != Some(from.content_mark) {
            marks::require_free_content(&*blobs, next.content).await?;
            target.blobs = Some(blobs);
        }
        let is_open_already = matches!(
            (from.records().records()?, to.records().records()?),
            (RecordsAt::Embedded(has), RecordsAt::Embedded(wanted)) if has == wanted
        );
        if !is_open_already {
            if let RecordsAt::Embedded(engine) = to.records().records()? {
                records::forget_removed(&site.records_folder(engine))?;
            }
            let records = site.open_records(to, Access::Serve).await?;
            if !marks::of_records(&records).await?.contains(&from.records_mark) {
                marks::require_free_records(&records, next.records).await?;
                target.records = Some(records);
            }
        }
        if target.records.is_none() && target.blobs.is_none() {
            return Err(Error::setup("the server is in those stores already"));
        }
        Ok(target)
    }
}

async fn fill(
    source: &Stores,
    target: &Target,
    own_mark: Mark,
    next: NextMarks,
    mut progress: impl FnMut(&Survey),
) -> Result<Survey, Error> {
    let records = source.records.clone();
    blocking(move || records.shared().map_or(Ok(()), |shared| shared.evict_others())).await?;
    match &target.records {
        Some(records) => {
            marks::replace(records, next.records, vec![next.records]).await?;
            clear(records).await?;
        }
        None => marks::replace(&source.records, own_mark, vec![own_mark, next.records]).await?,
    }
    if let Some(blobs) = &target.blobs {
        marks::mark_content(&**blobs, next.content).await?;
    }
    let (mut survey, mut pages) = (Survey::default(), Pages::of(&source.records));
    while let Some(page) = pages.next().await? {
        survey.objects += page.iter().filter(|(key, _)| keys::is_tip(key)).count() as u64;
        if let Some(blobs) = &target.blobs {
            let parts = page.iter().flat_map(|(_, row)| rows::parts_in(row));
            copy_parts(
                parts.filter(Part::is_possible).collect(),
                &*source.blobs,
                &**blobs,
                &mut survey,
            )
            .await?;
        }
        if let Some(records) = &target.records {
            survey.bytes +=
                page.iter().map(|(key, row)| (key.len() + row.len()) as u64).sum::<u64>();
            commit(records, page.into_iter().map(|(key, row)| (key, Some(row))).collect()).await?;
        }
        progress(&survey);
    }
    Ok(survey)
}

async fn copy_parts(
    parts: Vec<Part>,
    from: &dyn Blobs,
    to: &dyn Blobs,
    survey: &mut Survey,
) -> Result<(), Error> {
    let copy = |part: Part| async move {
        match from.read(part.blob, 0..part.blob_len()).await {
            Ok(bytes) => to.put(part.blob, vec![bytes]).await.map(|()| Ok(part.blob_len())),
            Err(lost) if matches!(lost.kind(), ErrorKind::NotFound | ErrorKind::UnexpectedEof) => {
                Ok(Err(Damage::new(None, format!("content/{}: {lost}", part.blob))))
            }
            Err(error) => Err(error),
        }
    };
    let mut copies = stream::iter(parts).map(copy).buffer_unordered(BLOBS_AT_ONCE);
    while let Some(copied) = copies.try_next().await? {
        match copied {
            Ok(bytes) => survey.bytes += bytes as u64,
            Err(damage) => survey.note(damage),
        }
    }
    Ok(())
}

/// Removes what an unfinished copy left. The server may have run since.
async fn clear(records: &Arc<dyn Records>) -> Result<(), Error> {
    let mut pages = Pages::of(records);
    while let Some(page) = pages.next().await? {
        commit(records, page.into_iter().map(|(key, _)| (key, None)).collect()).await?;
    }
    Ok(())
}

async fn commit(records: &Arc<dyn Records>, batch: Batch) -> Result<(), Error> {
    let records = records.clone();
    Ok(blocking(move || records.commit(batch)).await?)
}

/// Goes through all rows but those that stay behind.
struct Pages<'a> {
    records: &'a Arc<dyn Records>,
    rest: std::ops::Range<Vec<u8>>,
}

impl<'a> Pages<'a> {
    fn of(records: &'a Arc<dyn Records>) -> Self {
        Self { records, rest: keys::everything() }
    }

    async fn next(&mut self) -> Result<Option<Vec<Row>>, Error> {
        let (records, rest) = (self.records.clone(), self.rest.clone());
        let mut page = blocking(move || records.scan(rest, ROWS_PER_PAGE)).await?;
        let Some((last, _)) = page.last() else { return Ok(None) };
        self.rest.start = keys::after(last);
        page.retain(|(key, _)| !keys::stays_behind(key));
        Ok(Some(page))
    }
}
