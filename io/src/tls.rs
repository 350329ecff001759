//! TLS 1.3 with a raw public key (RFC 7250): the peer's own signing key, and no authority.
//!
//! That key otherwise signs only 32-byte hashes, and what TLS has it sign is far longer, so neither
//! kind of signature can pass for the other. Nothing is resumed: a ticket would be a cookie.

use std::io;
use std::net::{IpAddr, Ipv4Addr};
use std::sync::Arc;
use std::time::Duration;

use ghostor_proto::crypto::VerifyingKey;
use rustls::client::Resumption;
use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::crypto::aws_lc_rs::default_provider;
use rustls::pki_types::{CertificateDer, ServerName, UnixTime};
use rustls::version::TLS13;
use rustls::{CertificateError, ClientConfig, DigitallySignedStruct, Error, SignatureScheme};
use tokio::time::timeout;
use tokio_rustls::TlsConnector;

use crate::{DialError, Duplex};

pub(crate) const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(30);
/// What comes before an Ed25519 public key in DER (RFC 8410).
const PUBLIC_KEY_DER: [u8; 12] = *b"\x30\x2a\x30\x05\x06\x03\x2b\x65\x70\x03\x21\x00";

/// With no `key`, anyone may answer. That is only for asking a peer who it is.
pub(crate) async fn connect(
    stream: Box<dyn Duplex>,
    key: Option<VerifyingKey>,
) -> Result<Box<dyn Duplex>, DialError> {
    let handshake = async {
        let mut config = ClientConfig::builder_with_provider(default_provider().into())
            .with_protocol_versions(&[&TLS13])
            .map_err(io::Error::other)?
            .dangerous()
            .with_custom_certificate_verifier(Arc::new(Pinned(key)))
            .with_no_client_auth();
        config.resumption = Resumption::disabled();
        // An IP address is not sent, whereas the spelling of a name could tell users apart.
        let no_name = ServerName::from(IpAddr::V4(Ipv4Addr::UNSPECIFIED));
        let connector = TlsConnector::from(Arc::new(config));
        timeout(HANDSHAKE_TIMEOUT, connector.connect(no_name, stream)).await?
    };
    match handshake.await {
        Ok(stream) => Ok(Box::new(stream)),
        Err(error) => Err(match error.get_ref().and_then(|inner| inner.downcast_ref()) {
            Some(Error::InvalidCertificate(_)) => DialError::WrongKey,
            _ => DialError::Unreachable(format!("the TLS handshake failed: {error}")),
        }),
    }
}

#[derive(Debug)]
struct Pinned(Option<VerifyingKey>);

impl Pinned {
    fn key_in(&self, der: &[u8]) -> Result<VerifyingKey, Error> {
        let key = der.strip_prefix(&PUBLIC_KEY_DER).and_then(|key| key.try_into().ok());
        let key = key.map(VerifyingKey).filter(|key| self.0.is_none_or(|pinned| pinned == *key));
        key.ok_or(CertificateError::UnknownIssuer.into())
    }
}

impl ServerCertVerifier for Pinned {
    fn verify_server_cert(
        &self,
        key: &CertificateDer<'_>,
        _: &[CertificateDer<'_>],
        _: &ServerName<'_>,
        _: &[u8],
        _: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        self.key_in(key).map(|_| ServerCertVerified::assertion())
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        key: &CertificateDer<'_>,
        signed: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        let (key, signature) = (self.key_in(key)?, signed.signature().try_into().ok());
        let verified = signature.and_then(|signature| key.verify(message, signature).ok());
        verified.ok_or(CertificateError::BadSignature)?;
        Ok(HandshakeSignatureValid::assertion())
    }

    fn verify_tls12_signature(
        &self,
        _: &[u8],
        _: &CertificateDer<'_>,
        _: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        Err(CertificateError::BadSignature.into())
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        vec![SignatureScheme::ED25519]
    }

    fn requires_raw_public_keys(&self) -> bool {
        true
    }
}

#[cfg(feature = "serve")]
pub(crate) use listening::acceptor;

#[cfg(feature = "serve")]
mod listening {
    use ghostor_proto::crypto::SigningKey;
    use rustls::ServerConfig;
    use rustls::server::{AlwaysResolvesServerRawPublicKeys, NoServerSessionStorage};
    use rustls::sign::CertifiedKey;
    use tokio_rustls::TlsAcceptor;
    use zeroize::Zeroizing;

    use super::*;

    /// What comes before an Ed25519 private key in DER (RFC 8410).
    const PRIVATE_KEY_DER: [u8; 16] =
        *b"\x30\x2e\x02\x01\x00\x30\x05\x06\x03\x2b\x65\x70\x04\x22\x04\x20";

    pub fn acceptor(key: &SigningKey) -> Result<TlsAcceptor, Error> {
        acceptor_claiming(key.public(), key)
    }

    fn acceptor_claiming(public: VerifyingKey, key: &SigningKey) -> Result<TlsAcceptor, Error> {
        let private = Zeroizing::new([&PRIVATE_KEY_DER[..], key.secret().expose()].concat());
        let signer = rustls::crypto::aws_lc_rs::sign::any_eddsa_type(&private.as_slice().into())?;
        let public = [&PUBLIC_KEY_DER[..], &public.0].concat();
        let key = Arc::new(CertifiedKey::new(vec![public.into()], signer));
        let mut config = ServerConfig::builder_with_provider(default_provider().into())
            .with_protocol_versions(&[&TLS13])?
            .with_no_client_auth()
            .with_cert_resolver(Arc::new(AlwaysResolvesServerRawPublicKeys::new(key)));
        config.session_storage = Arc::new(NoServerSessionStorage {});
        config.send_tls13_tickets = 0;
        Ok(Arc::new(config).into())
    }

    #[cfg(test)]
    mod tests {
        use super::*;

        async fn meet(server: TlsAcceptor, pinned: VerifyingKey) -> Result<(), DialError> {
            let (near, far) = tokio::io::duplex(1 << 16);
            tokio::join!(connect(Box::new(near), Some(pinned)), server.accept(far)).0.map(drop)
        }

        #[tokio::test]
        async fn only_the_holder_of_the_pinned_key_gets_through() {
            let (real, other) = (SigningKey::generate(), SigningKey::generate());
            meet(acceptor(&real).unwrap(), real.public()).await.unwrap();
            for impostor in [acceptor(&other), acceptor_claiming(real.public(), &other)] {
                let met = meet(impostor.unwrap(), real.public()).await;
                assert!(matches!(met, Err(DialError::WrongKey)), "{met:?}");
            }
        }
    }
}
