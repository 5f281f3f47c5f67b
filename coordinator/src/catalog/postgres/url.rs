//! Reads a URL in libpq's form, and connects to one of its hosts. No error repeats the URL, which may have a password.

use std::{
    fs,
    future::poll_fn,
    path::PathBuf,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering},
    },
    time::Duration,
};

use restripe_common::{Error, Result};
use restripe_transfer::rpc::Security;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio_postgres::{
    AsyncMessage, Client, Config, Connection, NoTls, Socket,
    config::{SslMode, TargetSessionAttrs},
};
use tokio_postgres_rustls::MakeRustlsConnect;

use super::statements::translate;

const FORM: &str = "write PostgreSQL's URL as postgres://USER:PASSWORD@HOST:PORT/DATABASE, with commas between several \
                    hosts, and % escapes for any of @ : / ? , % in a password";
/// A server that has taken no bytes, or answered no keepalive, for this long has gone.
const SILENCE: Duration = Duration::from_secs(10);

#[derive(Clone, Default)]
struct TlsFiles {
    authority: Option<PathBuf>,
    certificate: Option<PathBuf>,
    key: Option<PathBuf>,
}

impl TlsFiles {
    /// They are read for each connection, so that new certificates need no restart.
    fn connector(&self) -> Result<Option<MakeRustlsConnect>> {
        let read = |path: &PathBuf| {
            fs::read(path).map_err(|error| Error::invalid(format!("cannot read {}: {error}", path.display())))
        };
        let Some(authority) = &self.authority else { return Ok(None) };
        let mut security = Security::default().with_authority(&read(authority)?)?;
        match (&self.certificate, &self.key) {
            (Some(certificate), Some(key)) => {
                security = security.with_client_identity(&read(certificate)?, &read(key)?)?
            }
            (None, None) => {}
            _ => return Err(Error::invalid("give both sslcert and sslkey, or neither")),
        }
        Ok(security.client_tls(b"postgresql").map(MakeRustlsConnect::new))
    }
}

#[derive(Clone)]
pub(super) struct Host {
    pub name: String,
    config: Config,
    tls: TlsFiles,
}

impl Host {
    /// Fails unless the server takes writes. The flag is set whenever a commit gives up waiting for its standby.
    pub async fn connect(&self) -> Result<(Client, Arc<AtomicBool>)> {
        let connected = match self.tls.connector()? {
            Some(tls) => self.config.connect(tls).await.map(|(client, link)| (client, drive(link))),
            None => self.config.connect(NoTls).await.map(|(client, link)| (client, drive(link))),
        };
        connected.map_err(translate)
    }
}

/// Runs a connection until its client is dropped.
fn drive<T: AsyncRead + AsyncWrite + Unpin + Send + 'static>(mut link: Connection<Socket, T>) -> Arc<AtomicBool> {
    let is_unconfirmed = Arc::<AtomicBool>::default();
    let flag = is_unconfirmed.clone();
    tokio::spawn(async move {
        while let Some(Ok(message)) = poll_fn(|context| link.poll_message(context)).await {
            // Such a commit succeeds, with only a warning, whose text is in the server's language.
            if matches!(message, AsyncMessage::Notice(notice) if notice.routine() == Some("SyncRepWaitForLSN")) {
                flag.store(true, Ordering::SeqCst);
            }
        }
    });
    is_unconfirmed
}

pub struct PostgresUrl {
    pub(super) hosts: Vec<Host>,
}

impl PostgresUrl {
    /// `password` is used if the URL has none.
    pub fn parse(url: &str, password: Option<&str>) -> Result<Self> {
        let rest = ["postgres://", "postgresql://"].iter().find_map(|scheme| url.trim().strip_prefix(scheme));
        let rest = rest.ok_or_else(|| Error::invalid(FORM))?;
        let (user, rest) = rest.split_at(rest.find('@').map_or(0, |at| at + 1));
        if rest.contains('@') {
            return Err(Error::invalid(FORM));
        }
        let (rest, query) = rest.split_once('?').unwrap_or((rest, ""));
        let (names, database) = rest.split_at(rest.find('/').unwrap_or(rest.len()));
        let (tls, query) = take_tls(query)?;
        tls.connector()?;
        // One at a time, because the driver would wait for ever on a host that accepts and then hangs.
        let host = |name: &str| {
            let parsed = format!("postgres://{user}{name}{database}?{query}").parse::<Config>();
            let mut config = parsed.map_err(|error| Error::invalid(format!("{}: {FORM}", translate(error))))?;
            if config.get_hosts().len() != 1 {
                return Err(Error::invalid(FORM));
            }
            if let Some(password) = password.filter(|_| config.get_password().is_none()) {
                config.password(password);
            }
            if config.get_application_name().is_none() {
                config.application_name("restripe");
            }
            config.target_session_attrs(TargetSessionAttrs::ReadWrite);
            config.ssl_mode(if tls.authority.is_some() { SslMode::Require } else { SslMode::Disable });
            config.tcp_user_timeout(SILENCE).keepalives_idle(SILENCE / 2).keepalives_interval(SILENCE / 5);
            let name = if name.is_empty() { "its socket" } else { name }.to_owned();
            Ok(Host { name, config, tls: tls.clone() })
        };
        Ok(Self { hosts: names.split(',').map(host).collect::<Result<_>>()? })
    }
}

/// Takes out the parameters that the driver does not know, and returns the rest.
fn take_tls(query: &str) -> Result<(TlsFiles, String)> {
    let (mut tls, mut mode, mut rest) = (TlsFiles::default(), "prefer", Vec::new());
    for parameter in query.split('&').filter(|own| !own.is_empty()) {
        let (name, value) = parameter.split_once('=').ok_or_else(|| Error::invalid(FORM))?;
        let path = || urlencoding::decode(value).map(|path| Some(PathBuf::from(&*path))).map_err(Error::invalid);
        match name {
            "sslmode" => mode = value,
            "sslrootcert" => tls.authority = path()?,
            "sslcert" => tls.certificate = path()?,
            "sslkey" => tls.key = path()?,
            // Only a server that takes writes will do.
            "target_session_attrs" => {}
            _ => rest.push(parameter),
        }
    }
    let wants_tls = match mode {
        "disable" => return Ok((TlsFiles::default(), rest.join("&"))),
        "allow" | "prefer" => tls.certificate.is_some() || tls.key.is_some(),
        "require" | "verify-ca" | "verify-full" => true,
        _ => {
            return Err(Error::invalid("sslmode is one of disable, allow, prefer, require, verify-ca and verify-full"));
        }
    };
    match wants_tls && tls.authority.is_none() {
        true => Err(Error::invalid("TLS always checks the server's certificate. Add sslrootcert=FILE to the URL")),
        false => Ok((tls, rest.join("&"))),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_host_gets_the_user_the_password_and_the_database() {
        let url =
            PostgresUrl::parse("postgresql://ann:p%40ss@one,[::1]:6000/shop?sslmode=disable", Some("other")).unwrap();
        assert_eq!(Vec::from_iter(url.hosts.iter().map(|host| host.config.get_ports()[0])), [5432, 6000]);
        for Host { config, .. } in &url.hosts {
            let found = (config.get_user(), config.get_password(), config.get_dbname());
            assert_eq!(found, (Some("ann"), Some(&b"p@ss"[..]), Some("shop")));
        }
        let socket = PostgresUrl::parse("postgres:///shop?host=/run/postgresql", Some("other")).unwrap();
        assert_eq!(socket.hosts[0].config.get_password(), Some(&b"other"[..]));
    }

    #[test]
    fn a_wrong_url_is_refused_without_its_password() {
        let cases = [
            ("host=one password=secret", "postgres://USER"),
            ("postgres://ann:a@secret@one/shop", "% escapes"),
            ("postgres://ann:secret@/shop", "postgres://USER"),
            ("postgres://ann:secret@one:port/shop", "port"),
            ("postgres://ann:secret@one/shop?colour=red", "colour"),
            ("postgres://ann:secret@one/shop?sslmode=require", "sslrootcert"),
            ("postgres://ann:secret@one/shop?sslmode=on", "one of disable"),
            ("postgres://ann:secret@one/shop?sslrootcert=/no/such%20file", "/no/such file"),
        ];
        for (url, cause) in cases {
            let error = PostgresUrl::parse(url, None).err().unwrap().to_string();
            assert!(error.contains(cause) && !error.contains("secret"), "{url}: {error}");
        }
    }
}
