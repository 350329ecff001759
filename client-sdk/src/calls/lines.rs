//! The connections of one operation on a folder. They share a circuit and a challenge, and end with it.

use std::sync::{Mutex, MutexGuard, PoisonError};

use ghostor_io::Label;
use ghostor_proto::crypto::random;
use ghostor_proto::work::Challenge;

use crate::home::Home;
use crate::transport::Line;

pub struct Lines {
    home: Home,
    label: Label,
    is_own_label: bool,
    idle: Mutex<Idle>,
}

#[derive(Default)]
struct Idle {
    lines: Vec<Line>,
    challenge: Option<Challenge>,
    has_connected: bool,
}

/// One that is dropped takes its connection with it.
pub struct Lent {
    pub line: Line,
    challenge: Option<Challenge>,
}

impl Lines {
    pub fn new(home: Home, chosen: Label) -> Self {
        let is_own_label = chosen == Label::Alone;
        let label = if is_own_label { Label::Shared(random()) } else { chosen };
        Self { home, label, is_own_label, idle: Mutex::default() }
    }

    pub fn lend(&self) -> Lent {
        let mut idle = self.idle();
        let mut line = idle.lines.pop().unwrap_or_else(|| self.home.labelled_line(self.label));
        (line.challenge, line.has_connected) = (idle.challenge.clone(), idle.has_connected);
        Lent { line, challenge: idle.challenge.clone() }
    }

    pub fn take_back(&self, Lent { line, challenge }: Lent) {
        let mut idle = self.idle();
        if line.challenge.is_some() && line.challenge != challenge {
            idle.challenge = line.challenge.clone();
        }
        idle.has_connected |= line.has_connected;
        idle.lines.push(line);
    }

    fn idle(&self) -> MutexGuard<'_, Idle> {
        self.idle.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl Drop for Lines {
    fn drop(&mut self) {
        if self.is_own_label {
            self.home.release(self.label);
        }
    }
}
