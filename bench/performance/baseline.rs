//! The paper's "Insec": a store that trusts its server. It has Ghostor's HTTP stack, record store,
//! group commit, files and syncs, a connection for each call, and an ACL look-up. It has no
//! cryptography and no history, takes one round trip, and writes nothing for a read.

use std::path::Path;
use std::process::Command;
use std::sync::Arc;

use anyhow::{Context, Result};
use async_trait::async_trait;
use axum::Router;
use axum::body::Body;
use axum::extract::State;
use axum::response::{IntoResponse, Response};
use axum::routing::post;
use borsh::{BorshDeserialize, BorshSerialize};
use bytes::Bytes;
use futures_util::stream;
use ghostor_io::serve::{self, Door, answer, decode, reject};
use ghostor_io::{BodyReader, Connection, Direct};
use ghostor_load::Target;
use ghostor_proto::content::CHUNK_BYTES;
use ghostor_proto::crypto::random;
use ghostor_proto::wire::{Call, Envelope, frame};
use ghostor_proto::{Endpoint, Rejection};
use ghostor_server::internal::{
    BlobId, Blobs, Engine, FileBlobs, Key, Store, StoreError, Transaction, open_records,
};
use tempfile::TempDir;

use crate::process::Service;

ghostor_proto::calls! {
    Put => Stored, "baseline/put";
    Get => Found, "baseline/get";
}
ghostor_proto::formats!(Acl = "baseline/acl", Content = "baseline/content");

type UserId = [u8; 32];

/// The content follows the frame.
#[derive(BorshSerialize, BorshDeserialize)]
pub struct Put {
    user: UserId,
    name: String,
    len: usize,
}

#[derive(BorshSerialize, BorshDeserialize)]
pub struct Stored;

#[derive(BorshSerialize, BorshDeserialize)]
pub struct Get {
    user: UserId,
    name: String,
}

/// That many bytes follow the frame.
#[derive(BorshSerialize, BorshDeserialize)]
pub struct Found(usize);

#[derive(BorshSerialize, BorshDeserialize)]
struct Acl(Vec<UserId>);

#[derive(BorshSerialize, BorshDeserialize)]
enum Content {
    Inline(Vec<u8>),
    File(BlobId, usize),
}

struct Server {
    store: Store,
    blobs: FileBlobs,
}

pub async fn serve(folder: &Path) -> Result<()> {
    let store = Store::start(open_records(Engine::default(), &folder.join("records"))?)?;
    let door = Door { gauge: store.callers(), ..Door::default() };
    let server = Arc::new(Server { store, blobs: FileBlobs::open(&folder.join("content"))? });
    let router = Router::new()
        .route(Put::PATH, post(async |State(at), body| put(at, body).await.unwrap_or_else(reject)))
        .route(Get::PATH, post(async |State(at), body| get(at, body).await.unwrap_or_else(reject)))
        .with_state(server);
    let service =
        serve::Service::behind(door, serve::bind(&"127.0.0.1:0".parse()?).await?, router)?;
    println!("{}", service.endpoint());
    std::future::pending().await
}

async fn put(server: Arc<Server>, body: Body) -> Result<Response, Rejection> {
    let mut body = BodyReader::new(body);
    let Put { user, name, len } = decode(&decode::<Envelope>(&body.frame().await?)?.call)?;
    let mut bytes = Vec::with_capacity(len);
    body.append_to(&mut bytes, len).await?;
    let content = if len <= CHUNK_BYTES {
        Content::Inline(bytes)
    } else {
        let blob = BlobId(random());
        server.blobs.put(blob, vec![bytes.into()]).await.map_err(StoreError::new)?;
        Content::File(blob, len)
    };
    let replace = move |txn: &mut Transaction| {
        let (acl, key) = keys(&name);
        match txn.get(&acl)? {
            Some(Acl(members)) if !members.contains(&user) => return Err(Rejection::WrongKey),
            Some(_) => {}
            None => txn.put(acl, &Acl(vec![user])),
        }
        let replaced = txn.get(&key)?;
        txn.put(key, &content);
        Ok(replaced)
    };
    if let Some(Content::File(replaced, _)) = server.store.transact(replace).await? {
        tokio::spawn(async move { server.blobs.delete(replaced).await });
    }
    Ok(answer(&Stored))
}

async fn get(server: Arc<Server>, body: Body) -> Result<Response, Rejection> {
    let envelope: Envelope = decode(&BodyReader::new(body).frame().await?)?;
    let Get { user, name } = decode(&envelope.call)?;
    // A write may take the file away between the look-up and the read.
    for _ in 0..100 {
        let (acl, key) = keys(&name);
        let look_up = move |txn: &Transaction| match txn.get(&acl)? {
            Some(Acl(members)) if members.contains(&user) => Ok(txn.require(&key)?),
            _ => Err(Rejection::WrongKey),
        };
        match server.store.look(look_up).await? {
            Content::Inline(bytes) => {
                return Ok(Body::from([frame(&Found(bytes.len())), bytes].concat()).into_response());
            }
            Content::File(blob, len) => {
                let Ok(bytes) = server.blobs.read(blob, 0..len).await else { continue };
                let pieces = [Bytes::from(frame(&Found(len))), bytes].map(Ok::<_, StoreError>);
                return Ok(Body::from_stream(stream::iter(pieces)).into_response());
            }
        }
    }
    Err(Rejection::Busy)
}

fn keys(name: &str) -> (Key<Acl>, Key<Content>) {
    (Key::new([b"a", name.as_bytes()].concat()), Key::new([b"C", name.as_bytes()].concat()))
}

/// A running baseline, and its one user.
pub struct Baseline {
    pub server: Service,
    endpoint: Endpoint,
    user: UserId,
    _folder: TempDir,
}

impl Baseline {
    pub fn start() -> Result<Arc<Self>> {
        let (folder, mut command) =
            (crate::stage::scratch()?, Command::new(std::env::current_exe()?));
        let (server, endpoint) =
            Service::start(command.arg("--serve-baseline").arg(folder.path()))?;
        Ok(Arc::new(Self { server, endpoint: endpoint.parse()?, user: random(), _folder: folder }))
    }

    fn connection(&self) -> Connection {
        Connection::new(Arc::new(Direct::default()), self.endpoint.clone(), None)
    }
}

#[async_trait]
impl Target for Baseline {
    async fn put(&self, name: &str, content: &[u8]) -> Result<()> {
        let put = Put { user: self.user, name: name.into(), len: content.len() };
        let content = Bytes::copy_from_slice(content);
        self.connection().exchange(&put, None, content).await.map(drop).context("the baseline")
    }

    async fn get(&self, name: &str) -> Result<Vec<u8>> {
        let (get, mut connection) = (Get { user: self.user, name: name.into() }, self.connection());
        let (Found(len), mut body) = connection.exchange(&get, None, Bytes::new()).await?;
        Ok(body.exactly(len).await?.into())
    }
}
