//! What a `postgres://` URL says. No error here quotes it, since any piece may be of a password.

use std::net::IpAddr;
use std::time::Duration;

use percent_encoding::percent_decode_str;
use rustls::crypto::aws_lc_rs::default_provider;
use rustls::pki_types::CertificateDer;
use rustls::pki_types::pem::PemObject;
use rustls::{ClientConfig, RootCertStore};
use tokio_postgres::Config;
use tokio_postgres::config::{Host, SslMode, TargetSessionAttrs};
use tokio_postgres_rustls::MakeRustlsConnect;
use zeroize::Zeroizing;

pub const CONNECT_TIMEOUT: Duration = Duration::from_secs(3);
pub const USUAL_PORT: u16 = 5432;
/// An exchange checks rows after it has their locks, so each statement needs a snapshot of its own.
/// Its plans must suit a full table, though they may be made for an empty one. And a statement
/// that is cancelled while it waits for a standby has committed without it.
const SESSION: &str = "-c default_transaction_isolation=read\\ committed \
    -c plan_cache_mode=force_generic_plan -c enable_seqscan=off -c enable_bitmapscan=off \
    -c log_parameter_max_length_on_error=0 -c jit=off -c statement_timeout=0 -c lock_timeout=5s";

pub struct Destination {
    pub config: Config,
    /// The file of certificate authorities to trust instead of the system's.
    authorities: Option<String>,
}

impl Destination {
    pub fn parse(url: &str) -> Result<Self, &'static str> {
        let rest = url.split_once("://").map_or(url, |(_, rest)| rest);
        if rest.rsplit_once('@').is_some_and(|(login, _)| login.contains(['@', '/', '?'])) {
            return Err("write @, / and ? in a password as %40, %2F and %3F");
        }
        let (place, query) = rest.split_once('?').unwrap_or((rest, ""));
        let (mut mode, mut authorities, mut others) = (None, None, Vec::new());
        for option in query.split('&').filter(|option| !option.is_empty()) {
            match option.split_once('=') {
                Some(("sslmode", value)) => mode = Some(value),
                Some(("sslrootcert", "system")) => authorities = None,
                Some(("sslrootcert", path)) => {
                    authorities = Some(percent_decode_str(path).decode_utf8_lossy().into_owned());
                }
                _ => others.push(option),
            }
        }
        let url = Zeroizing::new(format!("postgres://{place}?{}", others.join("&")));
        let mut config: Config =
            url.parse().map_err(|_| "its port is no number, or it has an unknown or bad option")?;
        if config.get_hosts().is_empty() {
            return Err("expected postgres://USER:PASSWORD@HOST:PORT/DATABASE");
        }
        config.ssl_mode(match mode {
            Some("disable") => SslMode::Disable,
            None if authorities.is_none() && is_local(&config) => SslMode::Disable,
            None | Some("require" | "verify-ca" | "verify-full") => SslMode::Require,
            Some(_) => return Err("`sslmode` is `verify-full` or `disable`; nothing falls back"),
        });
        if let (None, Ok(password)) = (config.get_password(), std::env::var("PGPASSWORD")) {
            config.password(password);
        }
        let options = format!("{} {SESSION}", config.get_options().unwrap_or_default());
        let timeout = config.get_connect_timeout().copied().unwrap_or(CONNECT_TIMEOUT);
        let name = config.get_application_name().unwrap_or("ghostor").to_owned();
        config.options(options).connect_timeout(timeout).application_name(name);
        config.target_session_attrs(TargetSessionAttrs::ReadWrite);
        Ok(Self { config, authorities })
    }

    /// The hosts, for messages.
    pub fn name(&self) -> String {
        let ports = self.config.get_ports();
        let name = |(at, host): (usize, &Host)| match host {
            Host::Tcp(host) => {
                format!("{host}:{}", ports.get(at).or(ports.first()).unwrap_or(&USUAL_PORT))
            }
            Host::Unix(folder) => folder.display().to_string(),
        };
        self.config.get_hosts().iter().enumerate().map(name).collect::<Vec<_>>().join(",")
    }

    /// It always checks the certificate and the host's name.
    pub fn tls(&self) -> Result<MakeRustlsConnect, String> {
        let mut roots = RootCertStore::empty();
        if let Some(path) = &self.authorities {
            let read = CertificateDer::pem_file_iter(path).and_then(Iterator::collect);
            let found: Vec<_> = read.map_err(|error| format!("`sslrootcert`: {error}"))?;
            if roots.add_parsable_certificates(found).0 == 0 {
                return Err("`sslrootcert` holds no certificate".into());
            }
        } else if self.config.get_ssl_mode() != SslMode::Disable {
            roots.add_parsable_certificates(rustls_native_certs::load_native_certs().certs);
        }
        let config = ClientConfig::builder_with_provider(default_provider().into())
            .with_safe_default_protocol_versions()
            .map_err(|error| error.to_string())?;
        Ok(MakeRustlsConnect::new(config.with_root_certificates(roots).with_no_client_auth()))
    }
}

fn is_local(config: &Config) -> bool {
    let is_here = |host: &Host| match host {
        Host::Tcp(host) => {
            host == "localhost" || host.parse().is_ok_and(|ip: IpAddr| ip.is_loopback())
        }
        Host::Unix(_) => true,
    };
    config.get_hosts().iter().all(is_here) && config.get_hostaddrs().iter().all(IpAddr::is_loopback)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_this_machine_is_reached_without_tls_unless_the_url_says_so() {
        let has_tls = |rest: &str| {
            let parsed = Destination::parse(&format!("postgres://me:x@{rest}")).unwrap();
            parsed.config.get_ssl_mode() == SslMode::Require
        };
        for plain in ["localhost/a", "[::1]:1/a", "%2Frun/a", "db.example/a?sslmode=disable"] {
            assert!(!has_tls(plain), "{plain}");
        }
        let remote = ["db.example/a", "127.0.0.1,db.example/a", "localhost/a?hostaddr=192.0.2.1"];
        for secure in remote.into_iter().chain(["localhost/a?sslmode=require"]) {
            assert!(has_tls(secure), "{secure}");
        }
        assert!(Destination::parse("postgres://db.example/a?sslmode=prefer").is_err());
    }

    #[test]
    fn a_password_that_is_not_escaped_never_passes_for_a_host() {
        for url in ["me:a@b@db/x", "me:a/b@db/x", "me:a?b@db/x", "db/x?password=a@b", "me:word/x"] {
            assert!(Destination::parse(&format!("postgres://{url}")).is_err(), "{url}");
        }
        let parsed = Destination::parse("postgres://me:a%40b@one,two:7/x").unwrap();
        assert_eq!(parsed.config.get_password(), Some(&b"a@b"[..]));
        assert_eq!(parsed.name(), "one:5432,two:7");
    }
}
