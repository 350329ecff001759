//! A client with none of the SDK's scruples: it signs and sends whatever it is told to.

use std::sync::Arc;

use ghostor_io::{BodyReader, Connection, Dialer, Direct, ExchangeError};
use ghostor_proto::content::{ContentId, padded_len, seal_part};
use ghostor_proto::crypto::{Secret, Signed, SigningKey};
use ghostor_proto::token::{Token, TokenKey};
use ghostor_proto::wire::*;
use ghostor_proto::work::{Challenge, Puzzle, Work};
use ghostor_proto::*;
use hyper::body::Incoming;

pub type Answer<T> = Result<T, Rejection>;

pub struct Hand {
    pub server: ServerIdentity,
    connection: Connection,
    challenge: Option<Challenge>,
    pub wallet: Vec<Token>,
}

/// A request with its ciphertext, to be altered before it is sent.
#[derive(Clone)]
pub struct Draft {
    pub submit: Submit,
    pub attached: Vec<u8>,
}

pub fn solve(challenge: &Challenge, call: &impl Call) -> Work {
    let start = rand::random::<u64>() >> 1;
    Puzzle::new(challenge.clone(), &call.encode()).solve(start..u64::MAX).unwrap()
}

/// A manifest and its ciphertext.
pub fn seal(object_key: &Secret, plaintext: &[u8]) -> (Manifest, Vec<u8>) {
    let (data_key, len) = (Secret::generate(), plaintext.len() as u64);
    let mut padded = plaintext.to_vec();
    padded.resize(padded_len(len) as usize, 0);
    let ciphertext = seal_part(&data_key, 0, &padded);
    let secrets = ManifestSecrets { data_key, len, metadata: Metadata::new(), modified: None };
    (Manifest::seal(object_key, ContentId::of_part(&ciphertext).0, secrets), ciphertext)
}

impl Draft {
    pub fn new(view: &OpenReply, key: &SigningKey, operation: Operation) -> Self {
        let (Opened { server, object, epoch, header }, ticket) =
            (*view.statement.claim(), Ticket::generate());
        let request =
            key.sign(Request { server, object, epoch, header, nonce: ticket.nonce(), operation });
        let content = Transfer::None;
        let submit = Submit {
            request,
            ticket,
            header: None,
            manifest: None,
            content,
            tokens: vec![],
            segments: None,
        };
        Self { submit, attached: vec![] }
    }

    /// `operation` gets the hash of the manifest.
    pub fn writing(
        view: &OpenReply,
        key: &SigningKey,
        (manifest, attached): (Manifest, Vec<u8>),
        operation: impl FnOnce(Hash) -> Operation,
    ) -> Self {
        let mut submit = Self::new(view, key, operation(manifest.digest())).submit;
        (submit.manifest, submit.content) = (Some(manifest), Transfer::Attached);
        Self { submit, attached }
    }

    pub fn create(
        view: &OpenReply,
        owner: &OwnerKeys,
        acl: &Acl,
        plaintext: &[u8],
    ) -> (Self, ObjectKeys) {
        let (signed, keys) = Header::seal(owner, view.statement.claim().header, acl).unwrap();
        let (header, content) = (signed.claim().summary(), seal(&keys.object, plaintext));
        let create = |manifest| Operation::Create { header, manifest };
        let mut draft = Self::writing(view, &owner.signing, content, create);
        draft.submit.header = Some(signed);
        (draft, keys)
    }

    pub fn commit(
        view: &OpenReply,
        key: &SigningKey,
        prepare: Head,
        content: (Manifest, Vec<u8>),
    ) -> Self {
        Self::writing(view, key, content, |manifest| Operation::Commit {
            prepare,
            manifest,
            expected: None,
        })
    }

    /// Installs `header`, and keeps the manifest as it is.
    pub fn set_acl(view: &OpenReply, key: &SigningKey, header: Signed<Header>) -> Self {
        let kept = view.manifest.clone().unwrap().manifest;
        let (manifest, summary) = (kept.digest(), header.claim().summary());
        let operation = Operation::SetAcl {
            replaces: manifest,
            header: summary,
            manifest,
            discards_content: false,
        };
        let mut draft = Self::new(view, key, operation);
        (draft.submit.header, draft.submit.manifest) = (Some(header), Some(kept));
        draft
    }

    /// Edits the request and signs it again.
    pub fn resigned(mut self, key: &SigningKey, edit: impl FnOnce(&mut Request)) -> Self {
        let mut request = self.submit.request.claim().clone();
        edit(&mut request);
        self.submit.request = key.sign(request);
        self
    }

    pub fn edited(mut self, edit: impl FnOnce(&mut Submit)) -> Self {
        edit(&mut self.submit);
        self
    }
}

impl Hand {
    pub async fn to(address: &Address) -> Self {
        Self::connect(Arc::new(Direct::default()), address.endpoint.clone()).await
    }

    pub async fn connect(dialer: Arc<dyn Dialer>, endpoint: Endpoint) -> Self {
        let mut connection = Connection::new(dialer, endpoint, None);
        let (description, _) =
            connection.exchange(&Describe, None, Default::default()).await.unwrap();
        let server = ServerIdentity::new(description.descriptor);
        Self { server, connection, challenge: None, wallet: vec![] }
    }

    /// On a direct connection of its own.
    pub fn another(&self) -> Self {
        let endpoint = self.connection.endpoint().clone();
        let connection = Connection::new(Arc::new(Direct::default()), endpoint, None);
        Self { server: self.server.clone(), connection, challenge: None, wallet: vec![] }
    }

    /// Sends exactly this work. A lost reply comes back as `Unavailable`.
    pub async fn send<C: Call>(
        &mut self,
        call: &C,
        work: Option<Work>,
        attached: &[u8],
    ) -> Answer<C::Reply> {
        Ok(self.exchange(call, work, attached).await?.0)
    }

    async fn exchange<C: Call>(
        &mut self,
        call: &C,
        work: Option<Work>,
        attached: &[u8],
    ) -> Answer<(C::Reply, BodyReader<Incoming>)> {
        match self.connection.exchange(call, work, attached.to_vec().into()).await {
            Ok(answer) => Ok(answer),
            Err(ExchangeError::Rejected(rejection)) => Err(rejection),
            Err(lost) => Err(Rejection::Unavailable(lost.to_string())),
        }
    }

    /// Does the work that is asked for.
    pub async fn call<C: Call>(&mut self, call: &C, attached: &[u8]) -> Answer<C::Reply> {
        Ok(self.fetch(call, attached).await?.0)
    }

    /// Like [`Self::call`], with what follows the reply.
    pub async fn fetch<C: Call>(
        &mut self,
        call: &C,
        attached: &[u8],
    ) -> Answer<(C::Reply, BodyReader<Incoming>)> {
        loop {
            let work = self.challenge.as_ref().map(|challenge| solve(challenge, call));
            match self.exchange(call, work, attached).await {
                Err(Rejection::Work { challenge, .. }) => self.challenge = Some(challenge),
                answer => return answer,
            }
        }
    }

    pub async fn open(&mut self, object: ObjectId) -> OpenReply {
        self.call(&Open { object }, &[]).await.unwrap()
    }

    pub async fn submit(&mut self, draft: &Draft) -> Answer<SubmitReply> {
        self.call(&draft.submit, &draft.attached).await
    }

    /// The draft's entry; it must not be refused.
    pub async fn enter(&mut self, draft: &Draft) -> Answer<Entry> {
        match self.submit(draft).await? {
            SubmitReply::Entered { receipt, .. } => {
                Ok(self.server.check(&receipt).unwrap().clone())
            }
            SubmitReply::Refused(_) => panic!("the request was refused"),
        }
    }

    pub async fn prepare(&mut self, view: &OpenReply, key: &SigningKey) -> Head {
        self.enter(&Draft::new(view, key, Operation::Prepare)).await.unwrap().head()
    }

    /// Offers `token` for an object that nobody has used.
    pub fn spending(&self, token: &Token) -> Reserve {
        Reserve {
            object: self.owner(&Seed::generate(), "any").object(),
            tokens: vec![token.clone()],
        }
    }

    pub async fn token(&mut self) -> Token {
        self.try_token().await.unwrap()
    }

    pub async fn try_token(&mut self) -> Answer<Token> {
        if self.wallet.is_empty() {
            let key = TokenKey::of(&self.server).unwrap();
            let purchase = key.blind().unwrap();
            let call = IssueTokens { payment: Payment::Work, blinded: purchase.blinded() };
            self.wallet = key.finish(&purchase, &self.call(&call, &[]).await?.0).unwrap();
        }
        Ok(self.wallet.pop().unwrap())
    }

    pub fn owner(&self, seed: &Seed, name: &str) -> OwnerKeys {
        seed.owner_keys(self.server.id(), &name.parse().unwrap())
    }

    /// Creates an object that holds "first", and returns its keys and a view of it.
    pub async fn create(&mut self, owner: &OwnerKeys, acl: &Acl) -> (ObjectKeys, OpenReply) {
        let (mut draft, keys) =
            Draft::create(&self.open(owner.object()).await, owner, acl, b"first");
        draft.submit.tokens.push(self.token().await);
        assert_eq!(self.enter(&draft).await.unwrap().outcome, Outcome::Applied);
        (keys, self.open(owner.object()).await)
    }

    /// What the view's header gives this user.
    pub fn unlock(&self, view: &OpenReply, user: &Seed) -> Option<ObjectKeys> {
        let object = view.statement.claim().object;
        let header = CheckedHeader::new(view.header.as_ref()?, self.server.id(), object).unwrap();
        header.unlock(&user.exchange_secret()).unwrap()
    }
}

pub fn seed_of(user: &ghostor_sdk::User) -> Seed {
    Seed::from_phrase(&user.phrase()).unwrap()
}
