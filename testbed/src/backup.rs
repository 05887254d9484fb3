//! A place to back up to, with its key, and an S3 server on loopback.

use std::fs;
use std::io::{Read, Write};
use std::net::TcpStream;
use std::path::{Path, PathBuf};

use crate::{Host, Lab, Run, Service, wait_for};

/// A backup's URL and keys.
#[derive(Clone)]
pub struct Vault {
    pub url: String,
    pub identity: PathBuf,
    pub recipient: String,
    /// The variables that reach its bucket, if it is in one.
    pub environment: Vec<(String, String)>,
}

/// moto's S3 server. It keeps its objects in memory, and has no bucket at first.
pub struct S3Server {
    pub port: u16,
    _service: Service,
}

impl Vault {
    pub const BUCKET: &str = "vault";
    pub const SECRET: &str = "a-secret-that-no-message-may-show";

    /// A folder of the lab, with a new key from Debian's age-keygen.
    #[track_caller]
    pub fn new(lab: &Lab, name: &str) -> Self {
        let identity = lab.path(&format!("{}.key", name.replace('/', "-")));
        Run::new("age-keygen").arg("-o").arg(&identity).ok();
        let recipient = Run::new("age-keygen").arg("-y").arg(&identity).ok().out.trim().into();
        let url = lab.path(name).display().to_string();
        Self { url, identity, recipient, environment: Vec::new() }
    }

    /// A prefix on the S3 server at a port of loopback.
    #[track_caller]
    pub fn in_bucket(lab: &Lab, name: &str, port: u16) -> Self {
        let environment = [
            ("AWS_ENDPOINT_URL", format!("http://127.0.0.1:{port}")),
            ("AWS_ENDPOINT_URL_S3", format!("http://127.0.0.1:{port}")),
            ("AWS_ACCESS_KEY_ID", "test".into()),
            ("AWS_SECRET_ACCESS_KEY", Self::SECRET.into()),
            ("AWS_SESSION_TOKEN", String::new()),
            ("AWS_REGION", "us-east-1".into()),
        ];
        Self {
            url: format!("s3://{}/{name}", Self::BUCKET),
            environment: environment.map(|(name, value)| (name.into(), value)).into(),
            ..Self::new(lab, name)
        }
    }

    /// The same keys, for a part of the place.
    pub fn at(&self, url: impl AsRef<Path>) -> Self {
        Self { url: url.as_ref().display().to_string(), ..self.clone() }
    }

    /// The daemon's options that back up to here.
    pub fn options(&self) -> String {
        format!(" --backup {} --backup-recipient {} ", self.url, self.recipient)
    }

    /// A daemon that backs up to here, with no certificates unless `options` name some.
    #[track_caller]
    pub fn serve(&self, host: &Host, options: &str) -> Service {
        let run = self.reaching(host.kreplica(&format!("serve {} {options}", self.options())));
        run.start(&host.path("serve.log")).once(|daemon| daemon.log().contains(" ready"))
    }

    pub fn restore(&self, host: &Host, options: &str) -> Run {
        self.reading(host.kreplica(&format!("restore {options}")))
    }

    pub fn check(&self, host: &Host) -> Run {
        self.reading(host.program(&host.binary).words("backup check"))
    }

    pub fn list(&self, host: &Host) -> Run {
        self.reaching(host.program(&host.binary).words("backup list").arg(&self.url))
    }

    /// The objects of a kind in a folder, by host, history and serial.
    pub fn objects(&self, kind: &str) -> Vec<PathBuf> {
        let ending = format!("_{kind}.zst.age");
        let objects = self.histories().into_iter().flat_map(|history| children(&history));
        objects.filter(|path| path.to_string_lossy().ends_with(&ending)).collect()
    }

    /// The histories in a folder, by host and age.
    pub fn histories(&self) -> Vec<PathBuf> {
        let hosts = children(Path::new(&self.url));
        hosts.iter().flat_map(|host| children(host)).filter(|path| path.is_dir()).collect()
    }

    fn reading(&self, run: Run) -> Run {
        self.reaching(run.arg("--identity").arg(&self.identity).arg(&self.url))
    }

    fn reaching(&self, run: Run) -> Run {
        self.environment.iter().fold(run, |run, (name, value)| run.env(name, value))
    }
}

impl Host {
    /// Waits until the daemon's backup has every commit.
    #[track_caller]
    pub fn wait_for_backup(&self) {
        wait_for("the backup", || {
            let status = self.status();
            let backup = &status["backup"];
            backup["serial"] == status["serial"]
                && backup["failing"] == false
                && backup["lag_seconds"].is_u64()
        });
    }
}

impl S3Server {
    #[track_caller]
    pub fn start(lab: &Lab, port: u16) -> Self {
        let program = Path::new(env!("CARGO_MANIFEST_DIR")).join("../target/moto/bin/moto_server");
        let run = Run::new(program).words(&format!("-H 127.0.0.1 -p {port}"));
        Self { port, _service: run.start(&lab.path("moto.log")).listening(port) }
    }

    #[track_caller]
    pub fn make_bucket(&self) {
        self.request("PUT", Vault::BUCKET);
    }

    /// Sends a request with no body, and gives the answer, which must be a success.
    #[track_caller]
    pub fn request(&self, method: &str, path: &str) -> String {
        let mut socket = TcpStream::connect(("127.0.0.1", self.port)).unwrap();
        let request = format!(
            "{method} /{path} HTTP/1.0\r\nHost: 127.0.0.1:{}\r\nContent-Length: 0\r\n\
             Authorization: AWS4-HMAC-SHA256 Credential=test/20300101/us-east-1/s3/aws4_request, \
             SignedHeaders=host, Signature=0\r\n\r\n",
            self.port
        );
        socket.write_all(request.as_bytes()).unwrap();
        let mut answer = String::new();
        socket.read_to_string(&mut answer).unwrap();
        assert!(answer.starts_with("HTTP/1.1 20"), "{answer}");
        answer
    }
}

fn children(folder: &Path) -> Vec<PathBuf> {
    let entries = fs::read_dir(folder).into_iter().flatten().flatten();
    let mut paths: Vec<_> = entries.map(|entry| entry.path()).collect();
    paths.sort();
    paths
}
