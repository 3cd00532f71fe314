//! The service in a process of its own, so that the kernel's figures are its alone.

use std::io::{self, BufRead, BufReader};
use std::net::{Ipv4Addr, SocketAddr};
use std::process::{Child, Command, Stdio};

use axum::routing::get;
use axum::serve::ListenerExt;
use axum::{Json, Router};
use serde_json::{Value, json};
use tokio::net::TcpSocket;

use crate::client::Connection;

/// Serves `app` on loopback, and prints the address. It ends when its standard input does.
pub async fn serve(app: Router) -> io::Result<()> {
    let figures = async || {
        let report = granule::instance().report();
        let (peak, admission) = (report.heap.peak_resident, &report.admission);
        let left = report.leftovers.first().map(|left| json!([left.name, left.bytes]));
        Json(json!({ "peak": peak, "ended": admission.ended, "left": left, "report": report.to_string() }))
    };
    let socket = TcpSocket::new_v4()?;
    socket.bind((Ipv4Addr::LOCALHOST, 0).into())?;
    let address = socket.local_addr()?;
    let listener = socket.listen(1024)?.tap_io(|stream| _ = stream.set_nodelay(true));
    println!("{address}");
    std::thread::spawn(|| std::process::exit(io::copy(&mut io::stdin(), &mut io::sink()).map_or(1, |_| 0)));
    axum::serve(listener, app.route("/figures", get(figures))).await
}

/// A running service. Dropping it ends it.
pub struct Server {
    /// Its process.
    pub child: Child,
    /// Where it listens.
    pub address: SocketAddr,
}

impl Server {
    /// Starts a program that calls [`serve`].
    pub async fn start(command: &mut Command) -> io::Result<Self> {
        let (mut child, mut line) = (command.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn()?, String::new());
        BufReader::new(child.stdout.take().ok_or(io::ErrorKind::BrokenPipe)?).read_line(&mut line)?;
        let server = Self { child, address: line.trim().parse().map_err(io::Error::other)? };
        server.figures().await.map(|_| server)
    }

    /// What the service says of its memory.
    pub async fn figures(&self) -> io::Result<Value> {
        let (_, body) = Connection::open(self.address).await?.send("/figures", None).await?;
        Ok(serde_json::from_slice(&body)?)
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        let _gone_already = self.child.kill().and_then(|()| self.child.wait());
    }
}
