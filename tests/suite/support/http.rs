//! The HTTP server, and a client that sends exactly what a test says.

use std::io::{self, BufRead, BufReader, Read, Write};
use std::net::TcpStream;
use std::time::Duration;

use serde_json::{Value, json};

use super::{Daemon, Host, Run, Text, free_port, oid, write};

pub const LFS_JSON: &str = "application/vnd.git-lfs+json";

impl Host {
    /// Starts the server on plain HTTP, with more keys for its `[http]` section.
    pub fn serve(&self, more: &str) -> Daemon {
        let port = free_port();
        self.configure_more(&format!("[http]\nurl = http://127.0.0.1:{port}\nlisten = 127.0.0.1:{port}\n{more}"));
        Daemon::start(&mut self.admin("serve"), port)
    }

    /// Debian's nginx as one process, with this `server` block.
    pub fn nginx(&self, port: u16, site: &str) -> Daemon {
        let temporary =
            ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"].map(|kind| format!("{kind}_temp_path nginx-temp;"));
        let http = format!("access_log off; sendfile on; tcp_nopush on; {} {site}", temporary.concat());
        write(
            self.home.join("nginx.conf"),
            format!("daemon off; master_process off; pid nginx.pid; events {{}} http {{ {http} }}"),
        );
        Daemon::start(self.command("nginx").args(["-e", "stderr", "-c", "nginx.conf", "-p"]).arg(&self.home), port)
    }

    /// A client with what `git-lfs-authenticate` gives this user.
    pub fn api(&self, user: &str, operation: &str) -> Api {
        Api::from(
            &self.command("git-lfs-authenticate").args(["game", operation]).env("LFS_HOST_USER", user).ok().json(),
        )
    }
}

#[derive(Clone)]
pub struct Api {
    pub href: String,
    pub authorization: String,
}

impl From<&Value> for Api {
    #[track_caller]
    fn from(link: &Value) -> Self {
        let href = link["href"].as_str().unwrap_or_else(|| panic!("no link: {link}")).to_owned();
        Self { href, authorization: link["header"]["Authorization"].as_str().unwrap_or("").to_owned() }
    }
}

pub fn described(bytes: &[u8]) -> Value {
    json!({"oid": oid(bytes), "size": bytes.len()})
}

impl Api {
    pub fn with(&self, authorization: &str) -> Self {
        Self { authorization: authorization.to_owned(), ..self.clone() }
    }

    /// Connects and sends a request's head.
    pub fn open(&self, method: &str, route: &str, headers: &[&str]) -> io::Result<TcpStream> {
        let (address, path) = self.href.strip_prefix("http://").unwrap().split_once('/').unwrap();
        let mut head = format!("{method} /{path}{route} HTTP/1.1\r\nHost: {address}\r\nConnection: close\r\n");
        let authorization = format!("Authorization: {}", self.authorization);
        for header in headers.iter().copied().chain((!self.authorization.is_empty()).then_some(&*authorization)) {
            head += &format!("{header}\r\n");
        }
        let mut stream = TcpStream::connect(address)?;
        stream.set_read_timeout(Some(Duration::from_mins(2)))?;
        stream.write_all(format!("{head}\r\n").as_bytes()).map(|()| stream)
    }

    pub fn try_send(&self, method: &str, route: &str, headers: &[&str], body: &[u8]) -> io::Result<Answer> {
        let mut stream =
            self.open(method, route, &[headers, &[&format!("Content-Length: {}", body.len())]].concat())?;
        stream.write_all(body)?;
        Answer::read(stream)
    }

    pub fn send(&self, method: &str, route: &str, headers: &[&str], body: &[u8]) -> Answer {
        self.try_send(method, route, headers, body).unwrap()
    }

    pub fn get(&self, route: &str) -> Answer {
        self.send("GET", route, &[&format!("Accept: {LFS_JSON}")], b"")
    }

    pub fn post(&self, route: &str, body: Value) -> Answer {
        let headers = ["Accept", "Content-Type"].map(|name| format!("{name}: {LFS_JSON}; charset=utf-8"));
        self.send("POST", route, &[&headers[0], &headers[1]], body.to_string().as_bytes())
    }

    pub fn batch(&self, operation: &str, objects: &[&[u8]]) -> Answer {
        self.post(
            "/objects/batch",
            json!({"operation": operation, "objects": objects.iter().map(|o| described(o)).collect::<Value>()}),
        )
    }

    /// The links that a batch gives for one object.
    #[track_caller]
    pub fn actions(&self, operation: &str, bytes: &[u8]) -> Value {
        self.batch(operation, &[bytes]).is(200).json()["objects"][0]["actions"].clone()
    }

    #[track_caller]
    pub fn upload(&self, bytes: &[u8]) {
        let actions = self.actions("upload", bytes);
        if !actions.is_null() {
            Self::from(&actions["upload"]).send("PUT", "", &[], bytes).is(200);
            Self::from(&actions["verify"]).post("", described(bytes)).is(200);
        }
    }

    #[track_caller]
    pub fn has(&self, bytes: &[u8]) {
        let answer = Self::from(&self.actions("download", bytes)["download"]).send("GET", "", &[], b"").is(200);
        assert!(answer.body == bytes, "the object came back changed");
    }

    pub fn lock(&self, path: &str) -> Answer {
        self.post("/locks", json!({"path": path}))
    }
}

pub struct Answer {
    pub status: u16,
    headers: Vec<String>,
    pub body: Vec<u8>,
}

impl Answer {
    pub fn read(stream: TcpStream) -> io::Result<Self> {
        let mut stream = BufReader::new(stream);
        let headers: Vec<_> = (&mut stream).lines().map_while(Result::ok).take_while(|line| !line.is_empty()).collect();
        let status = headers.first().and_then(|line| line.split(' ').nth(1)?.parse().ok());
        let mut answer = Self { status: status.ok_or(io::ErrorKind::UnexpectedEof)?, headers, body: Vec::new() };
        let length = answer.header("content-length").map_or(u64::MAX, |length| length.parse().unwrap());
        stream.take(length).read_to_end(&mut answer.body).map(|_| answer)
    }

    /// Asserts the status, and that an error has the form that the API gives all errors.
    #[track_caller]
    pub fn is(self, status: u16) -> Self {
        assert_eq!(self.status, status, "{:.2000}", self.text());
        if status >= 400 && status != 416 {
            assert_eq!(self.header("content-type"), Some(LFS_JSON));
            let body = self.json();
            assert!(
                body["message"].is_string() && body["request_id"].is_string() && body["objects"].is_null(),
                "{body}"
            );
        }
        self
    }

    pub fn header(&self, name: &str) -> Option<&str> {
        self.headers
            .iter()
            .filter_map(|line| line.split_once(": "))
            .find(|(key, _)| key.eq_ignore_ascii_case(name))
            .map(|h| h.1)
    }

    pub fn json(&self) -> Value {
        serde_json::from_slice(&self.body).unwrap_or_else(|error| panic!("{error}: {}", self.text()))
    }
}

impl Text for Answer {
    fn text(&self) -> String {
        String::from_utf8_lossy(&self.body).into_owned()
    }
}
