//! Listening, TLS, the time limits on a connection, and stopping gracefully.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use axum::Router;
use hyper::server::conn::http1;
use hyper_util::rt::{TokioIo, TokioTimer};
use hyper_util::server::graceful::{GracefulShutdown, Watcher};
use hyper_util::service::TowerToHyperService;
use rustix::process::{Resource, getrlimit, setrlimit};
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::{TcpListener, TcpStream};
use tokio::signal::unix::{SignalKind, signal};
use tokio_io_timeout::TimeoutWriter;

use super::log::log;
use super::routes;
use super::sendfile::{SendfileQueue, Socket};
use super::state::Server;
use crate::access::Signer;
use crate::config::Config;
use crate::repo::Root;
use crate::sys;

/// An upload keeps a thread while it lasts, so there must be many more than slow clients can take.
const MAX_THREADS: usize = 8192;

/// For each connection; also the limit on a request's head.
const BUFFER: usize = 128 << 10;

pub fn serve(config: Config) -> Result<()> {
    ensure!(config.http.url.is_some(), "set http.url to the address at which clients reach this server");
    let root = Root::confined(&config)?.directory()?;
    ensure!(root.is_dir(), "the root {} is not a directory", root.display());
    Signer::load(&config)?;
    let address = config.http.listen;
    let server = Arc::new(Server::new(config)?);
    let mut files = getrlimit(Resource::Nofile);
    files.current = files.maximum;
    let _ = setrlimit(Resource::Nofile, files);
    let runtime = tokio::runtime::Builder::new_multi_thread().max_blocking_threads(MAX_THREADS).enable_all().build()?;
    runtime.block_on(listen(server, address))
}

async fn listen(server: Arc<Server>, address: SocketAddr) -> Result<()> {
    let (mut terminate, mut interrupt) = (signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?);
    let mut stop = async || tokio::select! { _ = terminate.recv() => {}, _ = interrupt.recv() => {} };
    let listener = TcpListener::bind(address).await.with_context(|| format!("cannot listen on {address}"))?;
    log(format!("listening on {}", listener.local_addr()?));
    let connections = GracefulShutdown::new();
    loop {
        tokio::select! {
            () = stop() => break,
            accepted = listener.accept() => match accepted {
                Ok((stream, peer)) => {
                    tokio::spawn(connect(stream, peer, server.clone(), connections.watcher()));
                }
                Err(error) => {
                    log(format!("cannot accept a connection: {error}"));
                    tokio::time::sleep(Duration::from_millis(100)).await;
                }
            },
        }
    }
    drop(listener);
    log("stopping once the requests under way are done");
    tokio::select! { () = connections.shutdown() => {}, () = stop() => log("stopping now") }
    Ok(())
}

async fn connect(stream: TcpStream, peer: SocketAddr, server: Arc<Server>, watcher: Watcher) {
    let (tls, idle) = tokio::task::block_in_place(|| {
        let (config, _) = server.refresh_config();
        (server.tls(&config), config.http.idle_timeout)
    });
    let _ = stream.set_nodelay(true);
    sys::limit_unsent(&stream);
    let queue = SendfileQueue::default();
    let mut stream = TimeoutWriter::new(Socket { stream, queue: queue.clone() });
    stream.set_timeout(Some(idle));
    let (stream, router) = (Box::pin(stream), routes::router(server, peer, tls.is_none().then_some(queue)));
    match tls {
        None => serve_connection(stream, router, idle, watcher).await,
        Some(tls) => {
            if let Ok(Ok(stream)) = tokio::time::timeout(idle, tls.accept(stream)).await {
                serve_connection(stream, router, idle, watcher).await;
            }
        }
    }
}

async fn serve_connection(
    stream: impl AsyncRead + AsyncWrite + Unpin + 'static,
    router: Router,
    idle: Duration,
    watcher: Watcher,
) {
    let mut http = http1::Builder::new();
    // With `writev`, hyper passes a body's slices on as they are, which `Socket` relies on.
    http.writev(true).timer(TokioTimer::new()).header_read_timeout(idle).max_buf_size(BUFFER);
    // A client that goes away is no fault of the server's.
    let _ = watcher.watch(http.serve_connection(TokioIo::new(stream), TowerToHyperService::new(router))).await;
}
