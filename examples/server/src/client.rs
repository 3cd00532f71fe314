//! Just enough of an HTTP/1.1 client.

use std::io;
use std::net::SocketAddr;

use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::TcpStream;
use tokio::net::tcp::{OwnedReadHalf, OwnedWriteHalf};

/// A request's body: some bytes, and how many times they are sent.
pub type Payload<'a> = (&'a [u8], usize);

/// A connection that is kept alive.
pub struct Connection(BufReader<OwnedReadHalf>, OwnedWriteHalf);

impl Connection {
    /// Connects to a server.
    pub async fn open(server: SocketAddr) -> io::Result<Self> {
        let stream = TcpStream::connect(server).await?;
        stream.set_nodelay(true)?;
        let (reader, writer) = stream.into_split();
        Ok(Self(BufReader::new(reader), writer))
    }

    /// Sends a GET, or a POST if there is a payload. Returns the reply's status and body.
    pub async fn send(&mut self, path: &str, payload: Option<Payload<'_>>) -> io::Result<(u16, Vec<u8>)> {
        let (method, (bytes, times)) = (if payload.is_some() { "POST" } else { "GET" }, payload.unwrap_or_default());
        let head =
            format!("{method} {path} HTTP/1.1\r\nhost: localhost\r\ncontent-length: {}\r\n\r\n", bytes.len() * times);
        self.1.write_all(head.as_bytes()).await?;
        // The server may reply, and hang up, before it has read the whole body.
        let write = async {
            for _ in 0..times {
                if self.1.write_all(bytes).await.is_err() {
                    break;
                }
            }
            std::future::pending().await
        };
        tokio::select! { reply = read_reply(&mut self.0) => reply, never = write => never }
    }
}

async fn read_line(reader: &mut BufReader<OwnedReadHalf>) -> io::Result<String> {
    let mut line = String::new();
    match reader.read_line(&mut line).await? {
        0 => Err(io::ErrorKind::UnexpectedEof.into()),
        _ => Ok(line),
    }
}

async fn read_reply(reader: &mut BufReader<OwnedReadHalf>) -> io::Result<(u16, Vec<u8>)> {
    let number = |text: &str, radix| usize::from_str_radix(text.trim(), radix).map_err(io::Error::other);
    let status = number(read_line(reader).await?.split(' ').nth(1).unwrap_or(""), 10)? as u16;
    let (mut length, mut body) = (None, Vec::new());
    while let Some((name, value)) = read_line(reader).await?.split_once(':') {
        length = if name.eq_ignore_ascii_case("content-length") { Some(number(value, 10)?) } else { length };
    }
    if let Some(length) = length {
        body.resize(length, 0);
        reader.read_exact(&mut body).await?;
        return Ok((status, body));
    }
    loop {
        let (start, chunk) = (body.len(), number(&read_line(reader).await?, 16)?);
        body.resize(start + chunk, 0);
        reader.read_exact(&mut body[start..]).await?;
        read_line(reader).await?;
        if chunk == 0 {
            return Ok((status, body));
        }
    }
}
