//! The real server in this process, behind a front that can watch, drop or rewrite each exchange.

use std::path::{Path, PathBuf};
use std::sync::{Arc, LazyLock, Mutex};
use std::time::Duration;

use async_trait::async_trait;
use axum::Router;
use axum::body::{Body, to_bytes};
use axum::http::Uri;
use axum::response::IntoResponse;
use bytes::Bytes;
use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use ghostor_io::serve::{Service, bind, serve_connection};
use ghostor_io::{DialError, Dialer, Direct, Duplex, Label};
use ghostor_ledger::Ledger;
use ghostor_ledger_mock::MockLedger;
use ghostor_proto::wire::{Call, Envelope, frame};
use ghostor_proto::work::Puzzle;
use ghostor_proto::{Endpoint, Epoch, LedgerIdentity, Rejection};
use ghostor_sdk::{Address, InitOptions, Options, User};
use ghostor_server::Settings;
use ghostor_server::internal::{Assembly, Identity, Parts};
use ghostor_verifier::{Report, Verifier};
use tempfile::TempDir;
use tokio::sync::watch;

use super::backend::{Backend, Reply, post, unframe};
use super::exposed::{CountedBlobs, ExposedRecords};
use super::hand::Hand;

const TOKEN_BYTES: u64 = 8 << 20;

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

type Hook = Arc<dyn Fn(Exchange) -> BoxFuture<'static, Reply> + Send + Sync>;

pub struct Rig {
    pub identity: Arc<Identity>,
    pub ledger: MockLedger,
    pub blobs: Arc<CountedBlobs>,
    settings: Mutex<Settings>,
    backend: Mutex<Option<Backend>>,
    /// The network between the clients and the server.
    hook: Mutex<Option<Hook>>,
    /// The server's own dishonesty, behind the network.
    pub(super) lie: Mutex<Option<Hook>>,
    doors: Mutex<Vec<Service>>,
    over_sockets: bool,
    /// Has a receiver for each thing that the server is doing.
    activity: watch::Sender<()>,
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
        Self::of(identity(), settings, over_sockets).await
    }

    pub async fn of(identity: Arc<Identity>, settings: Settings, over_sockets: bool) -> Arc<Self> {
        let folder = scratch_folder();
        let rig = Arc::new(Self {
            ledger: new_ledger(&folder.path().join("ledger")),
            blobs: CountedBlobs::empty().into(),
            backend: Mutex::default(),
            hook: Mutex::default(),
            lie: Mutex::default(),
            identity,
            doors: Mutex::default(),
            activity: watch::Sender::new(()),
            settings: settings.into(),
            over_sockets,
            folder,
        });
        rig.restart_on(ExposedRecords::holding([].into())).await;
        rig
    }

    pub async fn backend_on(&self, records: ExposedRecords, ledger: Arc<dyn Ledger>) -> Backend {
        records.depose_the_keeper();
        let settings = self.settings.lock().unwrap().clone();
        let server = Assembly::open(Parts {
            identity: self.identity.clone(),
            settings,
            records: Arc::new(records.clone()),
            blobs: self.blobs.clone(),
            disk: Default::default(),
            ledger,
        });
        let server = server.await.unwrap();
        Backend { router: server.router(), server, records }
    }

    pub async fn restart_on(&self, records: ExposedRecords) {
        self.install(self.backend_on(records, Arc::new(self.ledger.clone())).await);
    }

    pub async fn restart_with(&self, change: impl FnOnce(&mut Settings)) {
        change(&mut self.settings.lock().unwrap());
        self.restart_on(self.backend().records).await;
    }

    pub fn install(&self, backend: Backend) {
        *self.backend.lock().unwrap() = Some(backend);
    }

    pub fn backend(&self) -> Backend {
        self.backend.lock().unwrap().clone().unwrap()
    }

    pub async fn close_epoch(&self) -> Epoch {
        self.backend().server.epochs.close_epoch().await.unwrap()
    }

    /// From now on, `hook` answers every request.
    pub fn intercept<F>(&self, hook: impl Fn(Exchange) -> F + Send + Sync + 'static)
    where
        F: Future<Output = Reply> + Send + 'static,
    {
        *self.hook.lock().unwrap() = Some(Arc::new(move |exchange| hook(exchange).boxed()));
    }

    /// From now on, `lie` answers every request that reaches the server.
    pub fn lie<F>(&self, lie: impl Fn(Exchange) -> F + Send + Sync + 'static)
    where
        F: Future<Output = Reply> + Send + 'static,
    {
        *self.lie.lock().unwrap() = Some(Arc::new(move |exchange| lie(exchange).boxed()));
    }

    pub fn stop_lying(&self) {
        *self.lie.lock().unwrap() = None;
    }

    pub fn stop_intercepting(&self) {
        *self.hook.lock().unwrap() = None;
    }

    /// The rig is not idle until this is dropped.
    pub fn busy(&self) -> watch::Receiver<()> {
        self.activity.subscribe()
    }

    pub async fn until_idle(&self) {
        self.activity.closed().await;
    }

    pub fn home(&self, client: usize) -> PathBuf {
        self.folder.path().join(format!("home-{client}"))
    }

    pub fn address(&self) -> Address {
        Address { endpoint: "127.0.0.1:1".parse().unwrap(), server: self.identity.public.id() }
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

    pub async fn dialer(self: &Arc<Self>, client: usize) -> Arc<dyn Dialer> {
        match self.over_sockets {
            true => Arc::new(Door::Socket(self.socket(client).await)),
            false => Arc::new(Door::Pipe(self.front(client))),
        }
    }

    pub async fn socket(self: &Arc<Self>, client: usize) -> Endpoint {
        let listener = bind(&"127.0.0.1:0".parse().unwrap()).await.unwrap();
        let service = Service::start(listener, self.front(client)).unwrap();
        let endpoint = service.endpoint();
        self.doors.lock().unwrap().push(service);
        endpoint
    }

    fn front(self: &Arc<Self>, client: usize) -> Router {
        let rig = Arc::downgrade(self);
        Router::new().fallback(move |uri: Uri, body: Body| async move {
            let (Some(rig), Ok(body)) = (rig.upgrade(), to_bytes(body, usize::MAX).await) else {
                return Reply::lost().into_response();
            };
            let (busy, hook) = (rig.busy(), rig.hook.lock().unwrap().clone());
            let exchange = Exchange { client, path: uri.path().into(), body, rig };
            // On a task of its own, so that it runs to its end even if its client hangs up.
            let answer = tokio::spawn(async move {
                let _busy = busy;
                match hook {
                    Some(hook) => hook(exchange).await,
                    None => exchange.forward().await,
                }
            });
            answer.await.unwrap_or_else(|_| Reply::lost()).into_response()
        })
    }
}

/// Takes every connection to the rig, whatever address it is for.
enum Door {
    Socket(Endpoint),
    Pipe(Router),
}

#[async_trait]
impl Dialer for Door {
    async fn dial(&self, _: &Endpoint, label: Label) -> Result<Box<dyn Duplex>, DialError> {
        match self {
            Self::Socket(endpoint) => Direct::default().dial(endpoint, label).await,
            Self::Pipe(front) => {
                let (near, far) = tokio::io::duplex(1 << 16);
                tokio::spawn(serve_connection(far, front.clone(), std::future::pending()));
                Ok(Box::new(near))
            }
        }
    }
}

/// One request, and who sent it.
#[derive(Clone)]
pub struct Exchange {
    pub client: usize,
    pub path: String,
    pub body: Bytes,
    pub rig: Arc<Rig>,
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
        let lie = self.rig.lie.lock().unwrap().clone();
        match lie {
            _ if self.is_for_ledger() => {
                post(self.rig.ledger.router(), &self.path, self.body.clone()).await
            }
            Some(lie) => lie(self.clone()).await,
            None => self.honestly().await,
        }
    }

    pub async fn honestly(&self) -> Reply {
        self.rig.backend().post(&self.path, self.body.clone()).await
    }
}

impl Backend {
    /// Answers `exchange` as if its sender had just done fresh work for this backend.
    pub async fn answer(&self, exchange: &Exchange) -> Reply {
        let (mut envelope, attached) = unframe::<Envelope>(&exchange.body).unwrap();
        loop {
            let reply =
                self.post(&exchange.path, [&frame(&envelope)[..], &attached].concat().into()).await;
            let Some(Rejection::Work { challenge, .. }) = reply.read() else { return reply };
            envelope.work =
                Puzzle::new(challenge, &envelope.call).solve(rand::random::<u64>() >> 1..u64::MAX);
        }
    }
}
