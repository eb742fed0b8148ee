//! Whether the HTTP server is up, on a host that sends all clients there.

use std::io::{self, BufRead, BufReader, Write};
use std::net::{TcpStream, ToSocketAddrs};
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use axum::http::Uri;

use super::findings::Findings;
use crate::config::Config;

const SUBJECT: &str = "http";
const TIMEOUT: Duration = Duration::from_secs(5);

pub fn check(config: &Config, findings: &mut Findings) {
    let Some(url) = config.http.url.as_ref().filter(|_| config.decline_transfer) else { return };
    let fix = "start 'git-lfs-host serve' and any proxy before it, or set ssh.transfer = true";
    if let Err(error) = ask(url) {
        return findings.fault(SUBJECT, format!("clients are sent to {url}, which is down: {error:#}"), fix);
    }
    // Behind TLS, a proxy's own answer cannot be told from the server's. With S3, the server may run on another host.
    let listen = config.http.listen;
    if url.starts_with("https:") && config.storage.url.is_none() && connect(listen).is_err() {
        let message = format!("clients are sent to {url}, but nothing listens on http.listen, {listen}");
        findings.fault(SUBJECT, message, fix);
    }
    findings.close(SUBJECT, format!("{url} answers"));
}

fn ask(url: &str) -> Result<()> {
    let uri: Uri = url.parse()?;
    let (authority, has_tls) = (uri.authority().context("the URL has no host")?, url.starts_with("https:"));
    let port = authority.port_u16().unwrap_or(if has_tls { 443 } else { 80 });
    let mut stream = connect(format!("{}:{port}", authority.host()))?;
    if has_tls {
        return Ok(());
    }
    stream.set_read_timeout(Some(TIMEOUT))?;
    // Our server answers this with 401.
    let path = format!("{}/any.git/info/lfs/locks", uri.path().trim_end_matches('/'));
    let request = format!("GET {path} HTTP/1.1\r\nHost: {authority}\r\nConnection: close\r\n\r\n");
    stream.write_all(request.as_bytes())?;
    let mut line = String::new();
    BufReader::new(stream).read_line(&mut line).context("it does not answer")?;
    let status =
        line.strip_prefix("HTTP/").and_then(|rest| rest.split(' ').nth(1)).context("it does not speak HTTP")?;
    ensure!(!status.starts_with('5'), "it answers with status {status}");
    ensure!(!["200", "404"].contains(&status), "another web server answers in its place, with status {status}");
    Ok(())
}

fn connect(address: impl ToSocketAddrs) -> io::Result<TcpStream> {
    let mut outcome = Err(io::ErrorKind::NotFound.into());
    for address in address.to_socket_addrs()? {
        outcome = outcome.or_else(|_| TcpStream::connect_timeout(&address, TIMEOUT));
    }
    outcome
}
