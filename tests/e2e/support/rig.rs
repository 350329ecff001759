//! The real server in this process, behind a front that can watch, drop or rewrite each exchange.

use std::io;
use std::path::{Path, PathBuf};
use std::sync::{Arc, LazyLock, Mutex};
use std::time::Duration;

use async_trait::async_trait;
use axum::Router;
use axum::body::{Body, to_bytes};
use axum::http::{Request, StatusCode, Uri};
use axum::response::{IntoResponse, Response};
use bytes::Bytes;
use futures_util::future::BoxFuture;
use futures_util::{FutureExt, StreamExt, stream};
use ghostor_io::serve::{Service, bind, serve_connection};
use ghostor_io::{Dialer, Duplex, Route};
use ghostor_ledger::Ledger;
use ghostor_ledger_mock::MockLedger;
use ghostor_proto::wire::{Call, Envelope, frame};
use ghostor_proto::{Endpoint, Epoch, Format, LedgerIdentity, Rejection};
use ghostor_sdk::{Address, InitOptions, Options, User};
use ghostor_server::Settings;
use ghostor_server::internal::{Identity, Node, Parts, router};
use ghostor_verifier::{Report, Verifier};
use tempfile::TempDir;
use tower::ServiceExt;

use super::hand::Hand;
use super::memory::{MemoryBlobs, MemoryRecords};

pub const TOKEN_BYTES: u64 = 8 << 20;

/// RSA keys are slow to make, so all rigs are the same server: its keys, and its ledger's key file.
static KEYS: LazyLock<(Arc<Identity>, Vec<u8>)> = LazyLock::new(|| {
    let folder = scratch_folder();
    let ledger = LedgerIdentity::Mock(MockLedger::open(folder.path()).unwrap().key());
    let identity = Identity::generate(ledger, TOKEN_BYTES).unwrap();
    (Arc::new(identity), std::fs::read(folder.path().join("ledger.key")).unwrap())
});

pub fn identity() -> Arc<Identity> {
    KEYS.0.clone()
}

/// In memory where the system has such a place, since these tests sync thousands of times.
pub fn scratch_folder() -> TempDir {
    tempfile::tempdir_in("/dev/shm").or_else(|_| tempfile::tempdir()).unwrap()
}

pub fn new_ledger(folder: &Path) -> MockLedger {
    std::fs::create_dir_all(folder).unwrap();
    std::fs::write(folder.join("ledger.key"), &KEYS.1).unwrap();
    MockLedger::open(folder).unwrap()
}

/// A server without its front.
#[derive(Clone)]
pub struct Backend {
    pub node: Arc<Node>,
    pub records: MemoryRecords,
    router: Router,
}

/// One request, and who sent it.
#[derive(Clone)]
pub struct Exchange {
    pub client: usize,
    pub path: String,
    pub body: Bytes,
    pub rig: Arc<Rig>,
}

#[derive(Clone)]
pub struct Reply {
    pub status: StatusCode,
    pub body: Bytes,
    pub ending: Ending,
}

/// What comes after a reply's body.
#[derive(Clone, Copy)]
pub enum Ending {
    Clean,
    Broken,
    Silence,
}

type Hook = Arc<dyn Fn(Exchange) -> BoxFuture<'static, Reply> + Send + Sync>;

pub struct Rig {
    pub ledger: MockLedger,
    pub blobs: Arc<MemoryBlobs>,
    settings: Settings,
    backend: Mutex<Option<Backend>>,
    hook: Mutex<Option<Hook>>,
    /// Each client's way in, and whether that is a real socket.
    doors: Mutex<Vec<Service>>,
    over_sockets: bool,
    pub folder: TempDir,
}

pub fn easy_settings() -> Settings {
    let mut settings = Settings::default();
    (settings.work_bits, settings.token_work_bits) = (0, 0);
    settings.calm_calls_per_second = u32::MAX;
    settings
}

impl Rig {
    pub async fn start() -> Arc<Self> {
        Self::with(easy_settings(), true).await
    }

    pub async fn with(settings: Settings, over_sockets: bool) -> Arc<Self> {
        let folder = scratch_folder();
        let rig = Arc::new(Self {
            ledger: new_ledger(&folder.path().join("ledger")),
            blobs: Arc::default(),
            backend: Mutex::default(),
            hook: Mutex::default(),
            doors: Mutex::default(),
            settings,
            over_sockets,
            folder,
        });
        rig.restart_on(MemoryRecords::default()).await;
        rig
    }

    pub async fn backend_on(&self, records: MemoryRecords, ledger: Arc<dyn Ledger>) -> Backend {
        let node = Node::open(Parts {
            identity: identity(),
            settings: self.settings.clone(),
            records: Box::new(records.clone()),
            blobs: self.blobs.clone(),
            ledger,
        });
        let node = node.await.unwrap();
        Backend { router: router(node.clone()), node, records }
    }

    pub async fn restart_on(&self, records: MemoryRecords) {
        self.install(self.backend_on(records, Arc::new(self.ledger.clone())).await);
    }

    pub fn install(&self, backend: Backend) {
        *self.backend.lock().unwrap() = Some(backend);
    }

    pub fn backend(&self) -> Backend {
        self.backend.lock().unwrap().clone().unwrap()
    }

    pub async fn close_epoch(&self) -> Epoch {
        self.backend().node.close_epoch().await.unwrap()
    }

    /// From now on, `hook` answers every request.
    pub fn intercept<F>(&self, hook: impl Fn(Exchange) -> F + Send + Sync + 'static)
    where
        F: Future<Output = Reply> + Send + 'static,
    {
        *self.hook.lock().unwrap() = Some(Arc::new(move |exchange| hook(exchange).boxed()));
    }

    pub fn stop_intercepting(&self) {
        *self.hook.lock().unwrap() = None;
    }

    pub fn home(&self, client: usize) -> PathBuf {
        self.folder.path().join(format!("home-{client}"))
    }

    pub fn address(&self) -> Address {
        Address { endpoint: "rig.invalid:1".parse().unwrap(), server: identity().public.id() }
    }

    pub async fn options(self: &Arc<Self>, client: usize) -> Options {
        Options::default().dialer(self.dialer(client).await)
    }

    pub async fn user(self: &Arc<Self>, client: usize) -> User {
        let options = InitOptions::default().options(self.options(client).await);
        User::init_with(self.home(client), &self.address(), options).await.unwrap()
    }

    /// The same user again, giving up at the first lost reply.
    pub async fn impatient(self: &Arc<Self>, client: usize) -> User {
        let options = self.options(client).await.patience(Duration::ZERO);
        User::open_with(self.home(client), options).await.unwrap()
    }

    pub async fn verifier(self: &Arc<Self>, client: usize) -> Verifier {
        let options = self.options(client).await.patience(Duration::ZERO);
        Verifier::open_with(self.home(client), options).await.unwrap()
    }

    pub async fn verify(self: &Arc<Self>, client: usize) -> Report {
        self.verifier(client).await.verify().await.unwrap()
    }

    pub async fn hand(self: &Arc<Self>) -> Hand {
        Hand::connect(self.dialer(usize::MAX).await, self.address().endpoint).await
    }

    async fn dialer(self: &Arc<Self>, client: usize) -> Arc<dyn Dialer> {
        let rig = Arc::downgrade(self);
        let front = Router::new().fallback(move |uri: Uri, body: Body| async move {
            let (Some(rig), Ok(body)) = (rig.upgrade(), to_bytes(body, usize::MAX).await) else {
                return Reply::lost().into_response();
            };
            let hook = rig.hook.lock().unwrap().clone();
            let exchange = Exchange { client, path: uri.path().into(), body, rig };
            match hook {
                Some(hook) => hook(exchange).await.into_response(),
                None => exchange.forward().await.into_response(),
            }
        });
        if !self.over_sockets {
            return Arc::new(Door::Pipe(front));
        }
        let listener = bind(&"127.0.0.1:0".parse().unwrap()).await.unwrap();
        let service = Service::start(listener, front).unwrap();
        let door = Door::Socket(service.endpoint());
        self.doors.lock().unwrap().push(service);
        Arc::new(door)
    }
}

/// Takes every connection to the rig, whatever address it is for.
enum Door {
    Socket(Endpoint),
    Pipe(Router),
}

#[async_trait]
impl Dialer for Door {
    async fn dial(&self, _: &Endpoint) -> io::Result<Box<dyn Duplex>> {
        match self {
            Self::Socket(endpoint) => Route::LoopbackOnly.dial(endpoint).await,
            Self::Pipe(front) => {
                let (near, far) = tokio::io::duplex(1 << 16);
                tokio::spawn(serve_connection(far, front.clone(), std::future::pending()));
                Ok(Box::new(near))
            }
        }
    }
}

impl Backend {
    pub async fn post(&self, path: &str, body: Bytes) -> Reply {
        post(self.router.clone(), path, body).await
    }
}

async fn post(router: Router, path: &str, body: Bytes) -> Reply {
    let response =
        router.oneshot(Request::post(path).body(Body::from(body)).unwrap()).await.unwrap();
    let status = response.status();
    match to_bytes(response.into_body(), usize::MAX).await {
        Ok(body) => Reply { status, body, ending: Ending::Clean },
        Err(_) => Reply::lost(),
    }
}

/// Splits a body into its frame and what follows.
pub fn unframe<T: Format>(body: &Bytes) -> Option<(T, Bytes)> {
    let end = 4 + u32::from_le_bytes(*body.first_chunk()?) as usize;
    Some((T::decode(body.get(4..end)?).ok()?, body.slice(end..)))
}

impl Exchange {
    /// The call, if it is of this kind.
    pub fn call<C: Call>(&self) -> Option<C> {
        C::decode(&unframe::<Envelope>(&self.body)?.0.call).ok()
    }

    pub fn is_for_ledger(&self) -> bool {
        self.path.starts_with("/v1/ledger/")
    }

    pub async fn forward(&self) -> Reply {
        match self.is_for_ledger() {
            true => post(self.rig.ledger.router(), &self.path, self.body.clone()).await,
            false => self.rig.backend().post(&self.path, self.body.clone()).await,
        }
    }
}

impl Reply {
    pub fn of(reply: &impl Format) -> Self {
        Self { status: StatusCode::OK, body: frame(reply).into(), ending: Ending::Clean }
    }

    pub fn rejecting(rejection: Rejection) -> Self {
        Self { status: StatusCode::BAD_REQUEST, ..Self::of(&rejection) }
    }

    pub fn lost() -> Self {
        Self { status: StatusCode::OK, body: Bytes::new(), ending: Ending::Broken }
    }

    pub fn cut_at(self, len: usize) -> Self {
        Self { body: self.body.slice(..len.min(self.body.len())), ending: Ending::Broken, ..self }
    }

    pub fn read<R: Format>(&self) -> Option<R> {
        Some(unframe(&self.body)?.0)
    }

    /// Edits the frame if it is an `R`, and keeps what follows it.
    pub fn edit<R: Format>(self, edit: impl FnOnce(&mut R)) -> Self {
        let Some((mut reply, rest)) = unframe::<R>(&self.body) else { return self };
        edit(&mut reply);
        Self { body: [&frame(&reply)[..], &rest].concat().into(), ..self }
    }
}

impl IntoResponse for Reply {
    fn into_response(self) -> Response {
        let ending = match self.ending {
            Ending::Clean => return (self.status, Body::from(self.body)).into_response(),
            // The pause lets what came before the break reach the client.
            Ending::Broken => {
                tokio::task::yield_now().map(|()| Err(io::Error::other("cut"))).boxed()
            }
            Ending::Silence => std::future::pending().boxed(),
        };
        let body = stream::iter([Ok(self.body)]).chain(stream::once(ending));
        (self.status, Body::from_stream(body)).into_response()
    }
}
