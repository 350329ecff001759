//! The operator's end of one command.

use std::path::Path;

use ghostor_io::Duplex;
use ghostor_proto::Format;
use ghostor_proto::wire::frame;
use tokio::io::AsyncWriteExt;
use tokio::task::JoinHandle;

use super::archive::{self, read_frame};
use super::desk::{answer, inspect};
use super::messages::{Command, Reply};
use super::{Inspector, Survey, socket};
use crate::backends::{self, Opened};
use crate::config::Settings;
use crate::error::Error;

pub fn unexpected() -> Error {
    Error::setup("the server gave an answer that does not fit; is it another release?")
}

pub struct Session {
    stream: Box<dyn Duplex>,
    /// Ends once a folder that was opened just for this command has been released.
    stand_in: Option<JoinHandle<()>>,
}

impl Session {
    pub async fn with_running(data: &Path, command: Command) -> Result<Self, Error> {
        let stream = socket::connect(data).await.map_err(|error| {
            Error::setup(format!("no server is running in {} ({error})", data.display()))
        })?;
        Self { stream: Box::new(stream), stand_in: None }.ask(command).await
    }

    pub async fn with_any(data: &Path, command: Command) -> Result<Self, Error> {
        if let Ok(stream) = socket::connect(data).await {
            return Self { stream: Box::new(stream), stand_in: None }.ask(command).await;
        }
        let Opened { parts, lock, .. } = backends::open_to_read(data, Settings::default()).await?;
        let (stopped, (near, far)) =
            (Inspector::of_stopped(parts).await?, tokio::io::duplex(1 << 20));
        let data = data.to_owned();
        let stand_in = tokio::spawn(async move {
            let _ = answer(far, |command, outbox| inspect(&stopped, data, command, outbox)).await;
            stopped.close().await;
            drop(lock);
        });
        Self { stream: Box::new(near), stand_in: Some(stand_in) }.ask(command).await
    }

    async fn ask(mut self, command: Command) -> Result<Self, Error> {
        self.stream.write_all(&frame(&command)).await?;
        Ok(self)
    }

    /// `None` at the end.
    pub async fn next(&mut self) -> Result<Option<Reply>, Error> {
        let cut = |error| Error::setup(format!("the server stopped before it was done ({error})"));
        let frame = read_frame(&mut self.stream).await.map_err(cut)?;
        match Reply::decode(&frame).map_err(|error| Error::setup(error.to_string()))? {
            Reply::Done => Ok(None),
            Reply::Failed(why) => Err(Error::setup(why)),
            reply => Ok(Some(reply)),
        }
    }

    pub async fn survey(
        mut self,
        mut archive: Option<&mut archive::Writer<'_>>,
        mut progress: impl FnMut(&Survey),
    ) -> Result<Survey, Error> {
        let mut survey = Survey::default();
        while let Some(reply) = self.next().await? {
            match (reply, &mut archive) {
                (Reply::Piece(piece), Some(archive)) => archive.write(&piece).await?,
                (Reply::Progress { objects, bytes }, _) => {
                    survey.objects += objects;
                    survey.bytes += bytes;
                    progress(&survey);
                }
                (Reply::Damage(damage), _) => survey.note(damage),
                _ => return Err(unexpected()),
            }
        }
        drop(self.stream);
        if let Some(stand_in) = self.stand_in {
            let _ = stand_in.await;
        }
        Ok(survey)
    }
}
