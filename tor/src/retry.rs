//! Which failures another circuit may mend. Arti itself gives a connection one circuit.

use arti_client::ErrorKind as Kind;

/// An exit may lie that the host is down, but a host that is down must not cost the whole timeout.
const REFUSALS_BELIEVED: u32 = 4;

#[derive(Default)]
pub struct Retries {
    refusals: u32,
}

impl Retries {
    pub fn allow_after(&mut self, failure: Kind, is_onion: bool) -> bool {
        match failure {
            // The way there is at fault.
            Kind::TorAccessFailed
            | Kind::TorNetworkTimeout
            | Kind::RemoteNetworkTimeout
            | Kind::ExitTimeout
            | Kind::CircuitCollapse
            | Kind::CircuitRefused
            | Kind::RelayTooBusy
            | Kind::RelayIdMismatch
            | Kind::TorProtocolViolation
            | Kind::LocalNetworkError
            | Kind::TransientFailure => true,
            // Arti picks its vanguards a moment after it says that it has started.
            Kind::BootstrapRequired => true,
            Kind::ExitPolicyRejected if !is_onion => true,
            // From an onion service these are its own word.
            Kind::RemoteConnectionRefused
            | Kind::RemoteHostNotFound
            | Kind::RemoteHostResolutionFailed
            | Kind::RemoteNetworkFailed
            | Kind::RemoteStreamClosed
            | Kind::RemoteStreamError
            | Kind::RemoteStreamReset => !is_onion && self.doubt(),
            Kind::OnionServiceConnectionFailed | Kind::TorDirectoryError => self.doubt(),
            _ => false,
        }
    }

    fn doubt(&mut self) -> bool {
        self.refusals += 1;
        self.refusals < REFUSALS_BELIEVED
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_slow_way_is_never_believed_an_exit_in_the_end_and_an_onion_service_at_once() {
        let retries = |failure, is_onion| {
            let mut retries = Retries::default();
            (0..100).take_while(|_| retries.allow_after(failure, is_onion)).count()
        };
        assert_eq!(retries(Kind::RemoteNetworkTimeout, true), 100);
        assert_eq!(retries(Kind::BootstrapRequired, true), 100);
        assert_eq!(retries(Kind::ExitPolicyRejected, false), 100);
        assert_eq!(retries(Kind::RemoteHostResolutionFailed, false), 3);
        assert_eq!(retries(Kind::RemoteConnectionRefused, true), 0);
        assert_eq!(retries(Kind::OnionServiceNotFound, true), 0);
        assert_eq!(retries(Kind::ClockSkew, false), 0);
    }
}
