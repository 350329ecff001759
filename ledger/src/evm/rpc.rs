//! JSON-RPC over one connection, which goes the same way as all else that its user sends.

use std::sync::Arc;
use std::time::Duration;

use ghostor_io::{Connection, Dialer, ExchangeError, WebUrl};
use serde::Deserialize;
use serde::de::DeserializeOwned;
use serde_json::{Value, json};

use crate::LedgerError;

const MAX_RETRIES: u32 = 5;
const FIRST_PAUSE: Duration = Duration::from_millis(250);
const TOO_MANY_REQUESTS: u16 = 429;
/// EIP-1474's "limit exceeded".
const LIMIT_EXCEEDED: i64 = -32005;

pub struct Rpc {
    url: WebUrl,
    connection: Connection,
}

/// The endpoint understood the request, and says why it will not carry it out.
pub struct Refused(pub String);

#[derive(Deserialize)]
struct Answer<T> {
    result: Option<T>,
    error: Option<Failure>,
}

#[derive(Deserialize)]
struct Failure {
    code: i64,
    message: String,
}

impl Rpc {
    pub fn new(url: &WebUrl, dialer: Arc<dyn Dialer>) -> Self {
        Self { connection: Connection::web(dialer, url), url: url.clone() }
    }

    pub async fn call<T: DeserializeOwned>(
        &mut self,
        method: &str,
        params: Value,
    ) -> Result<T, LedgerError> {
        let answer = self.try_call(method, params).await?;
        answer.map_err(|Refused(why)| self.unreachable(format_args!("it refuses {method}: {why}")))
    }

    /// Every request here can safely be sent twice, so it waits out lost replies and rate limits.
    pub async fn try_call<T: DeserializeOwned>(
        &mut self,
        method: &str,
        params: Value,
    ) -> Result<Result<T, Refused>, LedgerError> {
        let request = json!({ "jsonrpc": "2.0", "id": 1, "method": method, "params": params });
        let mut pauses = (0..MAX_RETRIES).map(|retry| FIRST_PAUSE * (1 << retry));
        loop {
            let passing = match self.connection.post_json(&self.url, request.to_string()).await {
                Ok((TOO_MANY_REQUESTS, _)) => Err(self.unreachable("it is limiting our rate")),
                Ok((status, body)) => match serde_json::from_slice::<Answer<T>>(&body) {
                    Ok(Answer { error: Some(Failure { code, message }), .. }) => {
                        let refused = Refused(message.chars().take(200).collect());
                        if code != LIMIT_EXCEEDED && code != i64::from(TOO_MANY_REQUESTS) {
                            return Ok(Err(refused));
                        }
                        Ok(Err(refused))
                    }
                    Ok(Answer { result: Some(result), .. }) => return Ok(Ok(result)),
                    _ => {
                        let problem =
                            format_args!("HTTP status {status}, and no answer to {method}");
                        return Err(self.unreachable(problem));
                    }
                },
                Err(lost @ ExchangeError::Lost(_)) => Err(self.unreachable(lost)),
                Err(other) => return Err(self.unreachable(other)),
            };
            match pauses.next() {
                Some(pause) => tokio::time::sleep(pause).await,
                None => return passing,
            }
        }
    }

    /// Names the host alone. The rest of a URL is often an API key.
    pub fn unreachable(&self, problem: impl std::fmt::Display) -> LedgerError {
        LedgerError::Unreachable(format!("{}: {problem}", self.url))
    }
}
