//! Fills a server with real objects, and touches them, several times faster than the SDK could: on
//! connections that stay open, with no `open` and no journal. The server checks all as ever.

use std::ops::Range;
use std::sync::Arc;

use anyhow::{Result, bail, ensure};
use bytes::Bytes;
use ghostor_io::{Connection, Direct, ExchangeError};
use ghostor_load::Values;
use ghostor_proto::content::{ContentId, seal_part};
use ghostor_proto::crypto::{Secret, SigningKey};
use ghostor_proto::wire::{Credit, Open, Submit, SubmitReply, Transfer};
use ghostor_proto::work::{Challenge, Work};
use ghostor_proto::{
    Acl, Epoch, Format, Header, HeaderId, Manifest, ManifestSecrets, ObjectId, Operation, Outcome,
    OwnerKeys, Rejection, Request, Seed, ServerId, Ticket,
};
use ghostor_sdk::User;
use ghostor_server::internal::rows::Account;
use ghostor_server::internal::{Batch, Engine, keys, open_records};
use tokio::task::JoinSet;

use crate::plan::KIB;
use crate::stage::Stage;

const CONNECTIONS: usize = 128;
const ACCOUNTS_PER_COMMIT: usize = 10_000;

/// Enough to read an object.
#[derive(Clone)]
pub struct Handle {
    object: ObjectId,
    header: HeaderId,
    read_key: Secret,
}

/// A user's objects of 1 KiB, named by their numbers.
pub struct Owner {
    seed: Seed,
    server: ServerId,
    values: Values,
}

impl Owner {
    pub fn of(user: &User) -> Result<Arc<Self>> {
        let (seed, server) = (Seed::from_phrase(&user.phrase())?, user.server().server);
        Ok(Arc::new(Self { seed, server, values: Values::of_size(KIB) }))
    }

    /// Writes credit straight into the records: a million blind signatures would take an hour.
    pub fn credit(&self, stage: &mut Stage, objects: u64) -> Result<()> {
        stage.stop()?;
        let records = open_records(Engine::default(), &stage.data().join("records"))?;
        let account = Account { credit: Credit(1), ..Account::default() }.encode();
        let row =
            |number| Ok((keys::account(self.keys(number)?.object()).bytes, Some(account.clone())));
        for first in (0..objects).step_by(ACCOUNTS_PER_COMMIT) {
            let rows = (first..objects).take(ACCOUNTS_PER_COMMIT).map(row);
            records.commit(rows.collect::<Result<Batch>>()?)?;
        }
        drop(records);
        stage.restart().map(drop)
    }

    pub async fn create(
        self: &Arc<Self>,
        stage: &Stage,
        numbers: Range<u64>,
    ) -> Result<Vec<Handle>> {
        let (mut tasks, mut handles) = (JoinSet::new(), Vec::new());
        for lane in 0..CONNECTIONS {
            let (owner, mut line) = (self.clone(), Line::to(stage).await?);
            let numbers = numbers.clone().skip(lane).step_by(CONNECTIONS);
            tasks.spawn(async move {
                let mut handles = Vec::new();
                for number in numbers {
                    handles.push(owner.create_one(&mut line, number).await?);
                }
                anyhow::Ok(handles)
            });
        }
        while let Some(joined) = tasks.join_next().await {
            handles.extend(joined??);
        }
        Ok(handles)
    }

    async fn create_one(&self, line: &mut Line, number: u64) -> Result<Handle> {
        let (owner, data_key) = (self.keys(number)?, Secret::generate());
        let (header, keys) = Header::seal(&owner, None, &Acl::new())?;
        let ciphertext = seal_part(&data_key, 0, &self.values.make(number, 0));
        let secrets = ManifestSecrets {
            data_key,
            len: KIB as u64,
            metadata: Default::default(),
            modified: None,
        };
        let manifest = Manifest::seal(&keys.object, ContentId::of_part(&ciphertext).0, secrets);
        let (object, summary) = (owner.object(), header.claim().summary());
        let create = Operation::Create { header: summary, manifest: manifest.digest() };
        let submit = Submit {
            header: Some(header),
            manifest: Some(manifest),
            segments: None,
            content: Transfer::Attached,
            ..line.sign(&owner.signing, object, None, create)
        };
        ensure!(line.enter(&submit, ciphertext.into()).await? == Outcome::Applied, "not created");
        Ok(Handle { object, header: summary.id, read_key: keys.read.secret() })
    }

    fn keys(&self, number: u64) -> Result<OwnerKeys> {
        Ok(self.seed.owner_keys(self.server, &number.to_string().parse()?))
    }
}

/// Gives each object one entry.
pub async fn touch(stage: &Stage, handles: &[Handle]) -> Result<()> {
    let mut tasks = JoinSet::new();
    for share in handles.chunks(handles.len().div_ceil(CONNECTIONS)) {
        let (share, mut line) = (share.to_vec(), Line::to(stage).await?);
        tasks.spawn(async move {
            for Handle { object, header, read_key } in share {
                let get =
                    line.sign(&SigningKey::new(&read_key), object, Some(header), Operation::Get);
                ensure!(line.enter(&get, Bytes::new()).await? == Outcome::Read, "not read");
            }
            Ok(())
        });
    }
    tasks.join_all().await.into_iter().collect()
}

struct Line {
    connection: Connection,
    server: ServerId,
    epoch: Epoch,
    challenge: Challenge,
}

impl Line {
    async fn to(stage: &Stage) -> Result<Self> {
        let (dialer, address) = (Arc::new(Direct::default()), stage.address.clone());
        let mut connection = Connection::new(dialer, address.endpoint, None);
        let anything = Open { object: SigningKey::generate().public().into() };
        let (view, _) = connection.exchange(&anything, None, Bytes::new()).await?;
        let (epoch, challenge) = (view.statement.claim().epoch, view.challenge);
        Ok(Self { connection, server: address.server, epoch, challenge })
    }

    fn sign(
        &self,
        key: &SigningKey,
        object: ObjectId,
        header: Option<HeaderId>,
        operation: Operation,
    ) -> Submit {
        let (server, epoch, ticket) = (self.server, self.epoch, Ticket::generate());
        let request =
            key.sign(Request { server, object, epoch, header, nonce: ticket.nonce(), operation });
        let (header, manifest) = Default::default();
        Submit {
            request,
            ticket,
            header,
            manifest,
            content: Transfer::None,
            tokens: Vec::new(),
            segments: None,
        }
    }

    async fn enter(&mut self, submit: &Submit, attached: Bytes) -> Result<Outcome> {
        // With no bits of work asked for, any counter will do.
        for counter in 0..4 {
            let work = Work { challenge: self.challenge.clone(), counter };
            match self.connection.exchange(submit, Some(work), attached.clone()).await {
                Ok((SubmitReply::Entered { receipt, .. }, _)) => {
                    return Ok(receipt.claim().outcome);
                }
                Ok((SubmitReply::Refused(_), _)) => bail!("a request was refused"),
                Err(ExchangeError::Rejected(Rejection::Work { challenge, .. })) => {
                    self.challenge = challenge
                }
                Err(error) => return Err(error.into()),
            }
        }
        bail!("the server wants work")
    }
}
