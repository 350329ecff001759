//! Which stores hold a server's records and content: choosing and opening them.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use ghostor_io::blocking;

use super::marks;
use super::placement::{FolderId, Placement};
use crate::blobs::{self, Blobs, FileBlobs};
use crate::config::data_dir::{CONTENT, PLACEMENT_FILE, RECORDS};
use crate::config::{BlobsAt, Engine, RecordsAt, Settings, StoreUrl};
use crate::error::Error;
use crate::records::{self, Access, Records, keys};

/// A data folder, with the engine of its `records/`.
#[derive(Clone, Copy)]
pub struct Site<'a> {
    pub folder: &'a Path,
    pub engine: Engine,
}

pub struct Stores {
    pub records: Arc<dyn Records>,
    pub blobs: Arc<dyn Blobs>,
    /// A folder on the disk that fills, if any does.
    pub on_disk: Option<PathBuf>,
}

impl<'a> Site<'a> {
    /// Of a server that has no keys yet.
    pub fn new(folder: &'a Path, settings: &Settings) -> Result<Self, Error> {
        let remembered = Placement::load(folder)?.map(|placement| placement.records());
        let url = settings.records.clone().or(remembered);
        Ok(match url.as_ref().map(StoreUrl::records).transpose()? {
            Some(RecordsAt::Embedded(engine)) => Self { folder, engine },
            _ => Self { folder, engine: Engine::default() },
        })
    }

    /// Takes the stores for a new server. After a failure, the same folder can take them again.
    pub async fn claim(self, settings: &Settings) -> Result<(), Error> {
        let Some((mut placement, stores)) = self.find_free(settings).await? else { return Ok(()) };
        self.note_own_content(&mut placement)?;
        placement.save(self.folder)?;
        marks::replace(&stores.records, placement.records_mark, vec![placement.records_mark])
            .await?;
        marks::mark_content(&*stores.blobs, placement.content_mark).await
    }

    /// Fails with what would keep a new server from its database or its content store. Otherwise
    /// gives any warning about the latter.
    pub async fn try_out(self, settings: &Settings) -> Result<Option<String>, Error> {
        let placement = self.placement()?.with(settings.records.as_ref(), settings.blobs.as_ref());
        if let RecordsAt::Postgres(_) = placement.records().records()? {
            let records = self.open_records(&placement, Access::Serve).await?;
            marks::require_free_records(&records, placement.records_mark).await?;
        }
        if let Some(BlobsAt::S3(url)) =
            placement.blobs().as_ref().map(StoreUrl::blobs).transpose()?
        {
            let blobs = blobs::connect(url)?;
            marks::require_free_content(&*blobs, placement.content_mark).await?;
            blobs.try_writing(Duration::ZERO).await?;
            return Ok(blobs.warning());
        }
        Ok(None)
    }

    /// `None` if the folder is to keep both stores itself.
    async fn find_free(self, settings: &Settings) -> Result<Option<(Placement, Stores)>, Error> {
        let placement = self.placement()?.with(settings.records.as_ref(), settings.blobs.as_ref());
        let is_embedded = matches!(placement.records().records()?, RecordsAt::Embedded(_));
        if is_embedded && placement.blobs().is_none() && !self.is_placed() {
            return Ok(None);
        }
        // Content first, so that a wrong URL for it leaves no records in the folder.
        marks::require_free_content(&*self.open_blobs(&placement)?.0, placement.content_mark)
            .await?;
        let stores = self.open_as(&placement, Access::Serve).await?;
        marks::require_free_records(&stores.records, placement.records_mark).await?;
        if has_served(&stores.records).await? {
            return Err(Error::setup("this server has records, but its server.key is missing"));
        }
        Ok(Some((placement, stores)))
    }

    /// Opens the stores of a server that has its keys, and remembers a URL that has changed.
    pub async fn open(self, settings: &Settings, access: Access) -> Result<Stores, Error> {
        let (remembered, placement) = (self.placement()?, self.placement_under(settings)?);
        let stores = self.open_as(&placement, access).await?;
        let marks = marks::of_records(&stores.records).await?;
        if !self.is_placed() && marks.is_empty() {
            return Ok(stores);
        }
        // A copy that is cut short at its start may leave the folder's own records unmarked.
        let is_unmarked = marks.is_empty() && stores.records.shared().is_none();
        let is_own = is_unmarked && has_served(&stores.records).await?;
        if !is_own && !marks.contains(&placement.records_mark) {
            return Err(Error::setup(
                "those are not this folder's records. Check `records`; if `ghostor server copy` was \
                 run in another folder of this server, take the file `storage` from there",
            ));
        }
        if marks::of_content(&*stores.blobs).await? != Some(placement.content_mark) {
            return Err(Error::setup(
                "that store does not hold this server's content. Check `blobs`; `ghostor server \
                 copy` moves content",
            ));
        }
        let is_folders_own = stores.records.shared().is_some() && placement.blobs().is_none();
        if is_folders_own
            && placement.own_content != Some(FolderId::of(&self.folder.join(CONTENT))?)
        {
            return Err(Error::setup(
                "this server's content is in the data folder that this one was copied from, and \
                 processes must share it: set `blobs` to file:// and the path of that `content`, or \
                 move it with `ghostor server copy --blobs`",
            ));
        }
        if placement != remembered && access != Access::Inspect {
            placement.save(self.folder)?;
        }
        Ok(stores)
    }

    /// Fails if `settings` name other kinds of store than the server has.
    pub fn require_same_stores(self, settings: &Settings) -> Result<(), Error> {
        self.placement_under(settings).map(drop)
    }

    fn placement_under(self, settings: &Settings) -> Result<Placement, Error> {
        let remembered = self.placement()?;
        let placement = remembered.with(settings.records.as_ref(), settings.blobs.as_ref());
        let place = match (remembered.records().records()?, placement.records().records()?) {
            (RecordsAt::Embedded(has), RecordsAt::Embedded(wanted)) if has == wanted => None,
            (RecordsAt::Embedded(has), _) => Some(format!("records are in {has}")),
            (RecordsAt::Postgres(_), RecordsAt::Postgres(_)) => None,
            (RecordsAt::Postgres(_), _) => Some("records are in PostgreSQL".into()),
        };
        let is_content_elsewhere = settings.blobs.is_some() && !self.is_placed();
        match place.or(is_content_elsewhere.then(|| "content is in its data folder".into())) {
            Some(place) => Err(Error::setup(format!(
                "this server's {place}; `ghostor server copy` moves a server to other stores"
            ))),
            None => Ok(placement),
        }
    }

    pub fn is_placed(self) -> bool {
        self.folder.join(PLACEMENT_FILE).exists()
    }

    pub fn placement(self) -> Result<Placement, Error> {
        let in_folder = || Placement::new(&self.engine.to_string().into());
        Ok(Placement::load(self.folder)?.unwrap_or_else(in_folder))
    }

    pub fn note_own_content(self, placement: &mut Placement) -> Result<(), Error> {
        let own = placement.blobs().is_none().then(|| FolderId::of(&self.folder.join(CONTENT)));
        placement.own_content = own.transpose()?;
        Ok(())
    }

    async fn open_as(self, placement: &Placement, access: Access) -> Result<Stores, Error> {
        let ((blobs, on_disk), records) =
            (self.open_blobs(placement)?, self.open_records(placement, access).await?);
        let on_disk = if records.shared().is_some() { on_disk } else { Some(self.folder.into()) };
        Ok(Stores { records, blobs, on_disk })
    }

    pub async fn open_records(
        self,
        placement: &Placement,
        access: Access,
    ) -> Result<Arc<dyn Records>, Error> {
        let (url, folder, engine) = (placement.records(), self.folder.to_owned(), self.engine);
        let open = move || {
            let site = Site { folder: &folder, engine };
            Ok(match url.records()? {
                RecordsAt::Postgres(url) => records::connect(url)?,
                RecordsAt::Embedded(engine) => {
                    records::open_for(access, engine, &site.records_folder(engine))?
                }
            })
        };
        blocking(open).await
    }

    pub fn records_folder(self, engine: Engine) -> PathBuf {
        match engine == self.engine {
            true => self.folder.join(RECORDS),
            false => self.folder.join(format!("{RECORDS}-{engine}")),
        }
    }

    /// With their folder, if they are in one.
    pub fn open_blobs(
        self,
        placement: &Placement,
    ) -> Result<(Arc<dyn Blobs>, Option<PathBuf>), Error> {
        let url = placement.blobs();
        let own = BlobsAt::Folder(self.folder.join(CONTENT));
        Ok(match url.as_ref().map_or(Ok(own), StoreUrl::blobs)? {
            BlobsAt::Folder(path) => (Arc::new(FileBlobs::open(&path)?), Some(path)),
            BlobsAt::S3(url) => (blobs::connect(url)?, None),
        })
    }
}

async fn has_served(records: &Arc<dyn Records>) -> Result<bool, Error> {
    let records = records.clone();
    Ok(blocking(move || records.get(&keys::calendar().bytes)).await?.is_some())
}
