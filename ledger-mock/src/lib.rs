//! A small durable ledger for development and tests. Whoever runs it could rewrite it, so it is as
//! independent as that person is. Not a stable interface.

mod book;

use std::io;
use std::path::Path;
use std::sync::Arc;

use async_trait::async_trait;
use axum::Router;
use axum::body::Body;
use axum::routing::post;
use ghostor_io::serve::{self, Door, Service};
use ghostor_io::{BodyReader, blocking, files};
use ghostor_ledger::mock::{Answer, Identify, Identity, Publish, Read, ReadReply};
use ghostor_ledger::{Ledger, LedgerError, Page};
use ghostor_proto::crypto::{Signed, VerifyingKey};
use ghostor_proto::wire::{Call, Envelope};
use ghostor_proto::{Checkpoint, Endpoint, Epoch, Format, Rejection, ServerId, ServerIdentity};

use book::Book;

#[derive(Clone)]
pub struct MockLedger(Arc<Book>);

impl MockLedger {
    /// Opens the ledger in `folder`, setting it up on first use.
    pub fn open(folder: &Path) -> io::Result<Self> {
        Book::open(folder).map(Arc::new).map(Self)
    }

    /// Runs a stand-alone ledger, and writes its URL to `folder/address` once it answers.
    pub async fn start(folder: &Path, listen: &Endpoint) -> io::Result<(Service, String)> {
        let ledger = Self::open(folder)?;
        let door = Door { key: Some(ledger.0.key.clone()), ..Door::default() };
        let service = Service::behind(door, serve::bind(listen).await?, ledger.router())?;
        let url = format!("http://{}", service.endpoint());
        files::write(&folder.join("address"), format!("{url}\n").as_bytes())?;
        Ok((service, url))
    }

    pub fn key(&self) -> VerifyingKey {
        self.0.key.public()
    }

    pub fn router(&self) -> Router {
        Router::new()
            .merge(self.route(|book, publish: Publish| book.publish(publish)))
            .merge(self.read_only_router())
    }

    /// For a server that hosts its own ledger, and needs no route to write to it.
    pub fn read_only_router(&self) -> Router {
        let read = |book: &Book, read: Read| {
            let page = book.read(read.server, read.from, read.most)?;
            Ok(ReadReply(book.key.sign(Answer { question: read.digest(), page })))
        };
        self.route(|book, Identify| Ok(Identity(book.key.public()))).merge(self.route(read))
    }

    fn route<C>(&self, handle: fn(&Book, C) -> io::Result<C::Reply>) -> Router
    where
        C: Call<Reply: Send> + Send + 'static,
    {
        let book = self.0.clone();
        let handler = move |body: Body| async move {
            let reply = async {
                let envelope: Envelope = serve::decode(&BodyReader::new(body).frame().await?)?;
                let call = serve::decode(&envelope.call)?;
                let reply = blocking(move || handle(&book, call)).await;
                reply.map_err(|error| Rejection::Unavailable(error.kind().to_string()))
            };
            reply.await.map_or_else(serve::reject, |reply| serve::answer(&reply))
        };
        Router::new().route(C::PATH, post(handler))
    }
}

#[async_trait]
impl Ledger for MockLedger {
    async fn publish(
        &self,
        server: &ServerIdentity,
        checkpoint: &Signed<Checkpoint>,
    ) -> Result<(), LedgerError> {
        let book = self.0.clone();
        let publish =
            Publish { descriptor: server.descriptor().clone(), checkpoint: checkpoint.clone() };
        let published = blocking(move || book.publish(publish)).await.map_err(unreachable)?;
        published.into_result(checkpoint.claim().epoch)
    }

    async fn read(&self, server: ServerId, from: Epoch, most: u32) -> Result<Page, LedgerError> {
        let book = self.0.clone();
        blocking(move || book.read(server, from, most)).await.map_err(unreachable)
    }
}

fn unreachable(error: io::Error) -> LedgerError {
    LedgerError::Unreachable(error.to_string())
}
