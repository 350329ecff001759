//! HTTP/1.1 pipelining, which hyper's client lacks: requests leave without waiting for the answers
//! before them. Answers come in the same order, and must be small.

use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};

use bytes::buf::Chain;
use bytes::{Buf, Bytes};
use ghostor_proto::wire::MAX_FRAME_BYTES;
use hyper::StatusCode;
use tokio::io::{AsyncBufRead, AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::sync::mpsc::{UnboundedReceiver, UnboundedSender, unbounded_channel};
use tokio::task::JoinSet;
use tokio::time::timeout;

use crate::{Duplex, ExchangeError, time_allowed_for};

/// For an answer's head, its frame, and any chunking.
const MAX_ANSWER_BYTES: u64 = MAX_FRAME_BYTES as u64 + (64 << 10);
const MAX_HEADERS: usize = 100;

type Request = Chain<Bytes, Chain<Bytes, Bytes>>;
type Answer = Result<(StatusCode, Bytes), ExchangeError>;

/// The caller bounds the number of requests that await an answer.
pub struct Pipeline {
    requests: UnboundedSender<Request>,
    answers: UnboundedReceiver<Answer>,
    unanswered: usize,
    backlog: Arc<Backlog>,
    /// Dropping it closes the socket.
    driver: JoinSet<Option<Box<dyn Duplex>>>,
}

/// The requests that the socket has not taken yet.
#[derive(Default)]
struct Backlog {
    len: AtomicUsize,
    is_withdrawn: AtomicBool,
}

impl Pipeline {
    /// If there is no stream, the reason is the first answer.
    pub fn over(stream: Result<Box<dyn Duplex>, ExchangeError>) -> Self {
        let ((requests, to_send), (answered, answers)) = (unbounded_channel(), unbounded_channel());
        let (backlog, mut driver) = (Arc::<Backlog>::default(), JoinSet::new());
        match stream {
            Ok(stream) => _ = driver.spawn(drive(stream, to_send, backlog.clone(), answered)),
            Err(error) => _ = answered.send(Err(error)),
        }
        Self { requests, answers, unanswered: 0, backlog, driver }
    }

    /// The connection has ended, and no request was lost with it.
    pub fn is_spent(&self) -> bool {
        self.unanswered == 0 && self.requests.is_closed()
    }

    pub fn has_backlog(&self) -> bool {
        self.backlog.len.load(Relaxed) > 0
    }

    /// The head is the one that hyper writes for any other call.
    pub fn send(&mut self, path: &str, host: &str, body: Chain<Bytes, Bytes>) {
        let len = body.remaining();
        let head = format!("POST {path} HTTP/1.1\r\nhost: {host}\r\ncontent-length: {len}\r\n\r\n");
        self.unanswered += 1;
        self.backlog.len.fetch_add(1, Relaxed);
        // If the connection has ended, the answer says so.
        let _ = self.requests.send(Bytes::from(head).chain(body));
    }

    /// The answer to the oldest request that has had none. Giving up the wait loses nothing.
    pub async fn answer(&mut self) -> Answer {
        let answer = self.answers.recv().await;
        self.unanswered = self.unanswered.saturating_sub(1);
        answer.unwrap_or_else(|| Err(ExchangeError::Lost("the connection was closed".into())))
    }

    /// Withdraws the requests that have not begun to leave, and passes over the others' answers.
    /// Returns the stream if it is fit for more.
    pub async fn finish(mut self) -> Option<Box<dyn Duplex>> {
        self.backlog.is_withdrawn.store(true, Relaxed);
        drop(self.requests);
        self.driver.join_next().await?.ok()?
    }
}

async fn drive(
    stream: Box<dyn Duplex>,
    mut requests: UnboundedReceiver<Request>,
    backlog: Arc<Backlog>,
    answered: UnboundedSender<Answer>,
) -> Option<Box<dyn Duplex>> {
    let (reader, mut writer) = tokio::io::split(stream);
    let mut reader = BufReader::new(reader);
    let (expect, mut expected) = unbounded_channel();
    let (written, mut were_written) = unbounded_channel();
    let write = async {
        let expect = expect;
        while let Some(mut request) = requests.recv().await {
            if backlog.is_withdrawn.load(Relaxed) {
                break;
            }
            expect.send(time_allowed_for(request.remaining())).ok()?;
            // The answers that came before the break are still to be read.
            let is_whole =
                writer.write_all_buf(&mut request).await.is_ok() && writer.flush().await.is_ok();
            backlog.len.fetch_sub(1, Relaxed);
            written.send(is_whole).ok()?;
            if !is_whole {
                break;
            }
        }
        Some(())
    };
    let read = async {
        loop {
            let allowed = tokio::select! {
                biased;
                allowed = expected.recv() => match allowed {
                    Some(allowed) => allowed,
                    None => return Some(()),
                },
                // The peer has hung up, or speaks out of turn.
                _ = reader.fill_buf() => return None,
            };
            let (answer, goes_on) = match timeout(allowed, read_answer(&mut reader)).await {
                Ok(Ok((head, body))) => (Ok((head.status, body.into())), !head.is_last),
                Ok(Err(error)) => (Err(ExchangeError::Lost(error.to_string())), false),
                Err(_) => (Err(ExchangeError::Lost("no answer came in time".into())), false),
            };
            answered.send(answer).ok().filter(|()| goes_on)?;
            // A peer that answers early must still take the rest of the request.
            timeout(allowed, were_written.recv()).await.ok()?.filter(|is_whole| *is_whole)?;
        }
    };
    tokio::try_join!(async { write.await.ok_or(()) }, async { read.await.ok_or(()) }).ok()?;
    reader.buffer().is_empty().then(|| reader.into_inner().unsplit(writer))
}

struct Head {
    status: StatusCode,
    len: Option<u64>,
    is_chunked: bool,
    /// The peer closes the connection after this answer.
    is_last: bool,
}

async fn read_answer(reader: impl AsyncBufRead + Unpin) -> io::Result<(Head, Vec<u8>)> {
    let (mut reader, mut body) = (reader.take(MAX_ANSWER_BYTES), Vec::new());
    let mut head = read_head(&mut reader).await?;
    while head.status.is_informational() {
        head = read_head(&mut reader).await?;
    }
    match head.len {
        _ if head.is_chunked => read_chunks(&mut reader, &mut body).await?,
        Some(len) => read_onto(&mut reader, len, &mut body).await?,
        None => (_, head.is_last) = (reader.read_to_end(&mut body).await?, true),
    }
    Ok((head, body))
}

async fn read_head(reader: &mut (impl AsyncBufRead + Unpin)) -> io::Result<Head> {
    let bytes = read_to_empty_line(reader).await?;
    let mut headers = [httparse::EMPTY_HEADER; MAX_HEADERS];
    let mut parsed = httparse::Response::new(&mut headers);
    parsed.parse(&bytes).map_err(not_http)?;
    let value = |name: &str| {
        let header = parsed.headers.iter().find(|header| header.name.eq_ignore_ascii_case(name))?;
        Some(String::from_utf8_lossy(header.value).to_ascii_lowercase())
    };
    let has = |name, word| value(name).is_some_and(|value| value.contains(word));
    Ok(Head {
        status: StatusCode::from_u16(parsed.code.unwrap_or(0)).map_err(not_http)?,
        len: value("content-length").map(|len| len.parse()).transpose().map_err(not_http)?,
        is_chunked: has("transfer-encoding", "chunked"),
        is_last: has("connection", "close") || parsed.version == Some(0),
    })
}

async fn read_chunks(
    reader: &mut (impl AsyncBufRead + Unpin),
    body: &mut Vec<u8>,
) -> io::Result<()> {
    loop {
        let len = match httparse::parse_chunk_size(&read_line(reader).await?) {
            Ok(httparse::Status::Complete((_, len))) => len,
            _ => return Err(not_http("a chunk has no size")),
        };
        read_onto(reader, len, body).await?;
        // The chunk's end, or the trailers.
        read_to_empty_line(reader).await?;
        if len == 0 {
            return Ok(());
        }
    }
}

async fn read_to_empty_line(reader: &mut (impl AsyncBufRead + Unpin)) -> io::Result<Vec<u8>> {
    let mut lines = Vec::new();
    loop {
        let line = read_line(reader).await?;
        lines.extend(&line);
        if line.trim_ascii().is_empty() {
            return Ok(lines);
        }
    }
}

async fn read_line(reader: &mut (impl AsyncBufRead + Unpin)) -> io::Result<Vec<u8>> {
    let mut line = Vec::new();
    reader.read_until(b'\n', &mut line).await?;
    if line.ends_with(b"\n") { Ok(line) } else { Err(cut_short()) }
}

async fn read_onto(
    reader: &mut (impl AsyncBufRead + Unpin),
    len: u64,
    body: &mut Vec<u8>,
) -> io::Result<()> {
    if reader.take(len).read_to_end(body).await? as u64 == len { Ok(()) } else { Err(cut_short()) }
}

fn cut_short() -> io::Error {
    io::Error::other("the answer ends early, or is too long")
}

fn not_http(problem: impl std::fmt::Display) -> io::Error {
    io::Error::other(format!("the answer is not HTTP: {problem}"))
}

#[cfg(test)]
mod tests {
    use super::*;

    /// What three requests get from a peer that takes them all, says `said`, and hangs up.
    async fn answers_to(said: impl Into<Vec<u8>>) -> Vec<Option<(u16, Bytes)>> {
        let ((near, mut far), said) = (tokio::io::duplex(64), said.into());
        let mut pipeline = Pipeline::over(Ok(Box::new(near)));
        (0..3).for_each(|_| pipeline.send("/", "h", Bytes::from("a").chain(Bytes::from("b"))));
        let request = "POST / HTTP/1.1\r\nhost: h\r\ncontent-length: 2\r\n\r\nab";
        let mut heard = vec![0; 3 * request.len()];
        far.read_exact(&mut heard).await.unwrap();
        assert_eq!(heard, request.repeat(3).as_bytes());
        tokio::spawn(async move { far.write_all(&said).await });
        let mut answers = Vec::new();
        for _ in 0..3 {
            answers.push(pipeline.answer().await.ok().map(|(status, body)| (status.into(), body)));
        }
        answers
    }

    #[tokio::test]
    async fn answers_are_told_apart_however_a_proxy_frames_them() {
        let said = "HTTP/1.1 100 Continue\r\n\r\nHTTP/1.1 200 OK\r\nContent-Length: 3\r\n\r\none\
            HTTP/1.1 409 Conflict\r\nTransfer-Encoding: chunked\r\n\r\n1\r\nt\r\n2;x\r\nwo\r\n0\r\na: b\r\n\r\n\
            HTTP/1.1 502 Bad Gateway\r\n\r\nthree";
        let expected = [(200, "one"), (409, "two"), (502, "three")];
        assert_eq!(answers_to(said).await, expected.map(|(code, body)| Some((code, body.into()))));
    }

    #[tokio::test]
    async fn nothing_is_believed_after_a_last_answer_or_a_broken_one() {
        let (ok, good) = ("HTTP/1.1 200 OK\r\n", "HTTP/1.1 200 OK\r\ncontent-length: 0\r\n\r\n");
        let last = format!("{ok}connection: close\r\ncontent-length: 1\r\n\r\nx{good}");
        assert_eq!(answers_to(last).await, [Some((200, "x".into())), None, None]);
        for broken in [
            "SSH-2.0\r\n\r\n".into(),
            format!("{ok}content-length: -1\r\n\r\n"),
            format!("{ok}content-length: {}\r\n\r\n", u64::MAX),
            format!("{ok}content-length: 2000000\r\n\r\n{}", "x".repeat(2_000_000)),
            format!("{ok}transfer-encoding: chunked\r\n\r\nxyz\r\n"),
        ] {
            assert_eq!(answers_to(broken + good).await, [None, None, None]);
        }
    }

    #[tokio::test(start_paused = true)]
    async fn a_peer_that_takes_nothing_is_given_up_even_if_it_answers() {
        for said in ["", "HTTP/1.1 200 OK\r\ncontent-length: 0\r\n\r\n"] {
            let (near, mut far) = tokio::io::duplex(64);
            let mut pipeline = Pipeline::over(Ok(Box::new(near)));
            pipeline.send("/", "h", Bytes::new().chain(Bytes::from(vec![0; 999])));
            far.read_u8().await.unwrap();
            far.write_all(said.as_bytes()).await.unwrap();
            assert_eq!(pipeline.answer().await.is_ok(), !said.is_empty());
            assert!(pipeline.finish().await.is_none());
        }
    }
}
