//! As much of the hub as its client uses, on loopback.

use std::collections::BTreeMap;
use std::io::{BufRead, BufReader, Write};
use std::net::{SocketAddr, TcpListener, TcpStream};
use std::path::Path;
use std::sync::{Arc, Mutex, MutexGuard};
use std::{fs, thread};

use serde_json::json;

/// Serves one repository, `acme/tiny`.
pub struct MockHub {
    pub address: SocketAddr,
    state: Arc<Mutex<State>>,
}

#[derive(Default)]
pub struct State {
    pub commit: &'static str,
    pub files: BTreeMap<String, Vec<u8>>,
    pub token: Option<&'static str>,
    /// Whether connections are closed without an answer.
    pub down: bool,
    /// A file that is listed but not served.
    pub withheld: Option<&'static str>,
    pub requests: usize,
    pub downloads: Vec<String>,
}

impl MockHub {
    pub fn serving(folder: &Path) -> Self {
        let file = |entry: fs::DirEntry| {
            (entry.file_name().into_string().unwrap(), fs::read(entry.path()).unwrap())
        };
        let files = fs::read_dir(folder).unwrap().flatten().map(file).collect();
        let state = Arc::new(Mutex::new(State { commit: "c1", files, ..State::default() }));
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let hub = Self { address: listener.local_addr().unwrap(), state: Arc::clone(&state) };
        thread::spawn(move || {
            listener.incoming().flatten().for_each(|stream| state.lock().unwrap().serve(stream));
        });
        hub
    }

    pub fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap()
    }
}

impl State {
    fn serve(&mut self, mut stream: TcpStream) {
        let lines = BufReader::new(&stream).lines().map_while(Result::ok);
        let request: Vec<_> = lines.take_while(|line| !line.is_empty()).collect();
        self.requests += 1;
        if !self.down {
            let (status, headers, body) = self.answer(&request);
            let length = body.len();
            let head = format!(
                "HTTP/1.1 {status} \r\n{headers}content-length: {length}\r\n\
                 connection: close\r\n\r\n"
            );
            let _ = stream.write_all(&[head.into_bytes(), body].concat());
        }
    }

    fn answer(&mut self, request: &[String]) -> (u16, String, Vec<u8>) {
        let has = |header: &str| request.iter().any(|line| line.eq_ignore_ascii_case(header));
        let path = request[0].split(' ').nth(1).unwrap();
        if self.token.is_some_and(|token| !has(&format!("authorization: Bearer {token}"))) {
            return (401, String::new(), Vec::new());
        }
        if let Some("main" | "v1") = path.strip_prefix("/api/models/acme/tiny/revision/") {
            let files: Vec<_> = self.files.keys().map(|name| json!({"rfilename": name})).collect();
            let listing = json!({"sha": self.commit, "siblings": files});
            return (200, String::new(), listing.to_string().into_bytes());
        }
        let name = path.strip_prefix(&format!("/acme/tiny/resolve/{}/", self.commit));
        let name = name.filter(|&name| self.withheld != Some(name));
        let Some((name, bytes)) = name.and_then(|name| self.files.get_key_value(name)) else {
            return (404, String::new(), Vec::new());
        };
        // The client asks for one byte first, to learn the file's size.
        let sent = if has("range: bytes=0-0") { 1 } else { bytes.len() };
        self.downloads.extend((sent > 1).then(|| name.clone()));
        let (commit, tag, size) = (self.commit, hex::encode(name), bytes.len());
        let headers = format!(
            "x-repo-commit: {commit}\r\netag: \"{commit}{tag}\"\r\n\
             content-range: bytes 0-{}/{size}\r\n",
            sent - 1
        );
        (206, headers, bytes[..sent].to_vec())
    }
}
