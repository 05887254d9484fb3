//! Headless Chromium, driven by its DevTools protocol over a pipe.

use std::io::{BufRead, BufReader, Write};
use std::os::fd::OwnedFd;
use std::os::unix::net::UnixStream;
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::Child;
use std::time::Duration;

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use rustix::process::{Pid, Signal, geteuid, kill_process_group};
use serde_json::{Value, json};

use crate::{Lab, Run, wait_for};

const FLAGS: &str = "--headless --remote-debugging-pipe --disable-gpu --disable-quic \
    --no-first-run --disable-background-networking --disable-component-update --disable-sync \
    --disable-dev-shm-usage --no-proxy-server --hide-scrollbars";
const PATIENCE: Duration = Duration::from_secs(120);

/// One tab. Use it only in a test that is `isolated`, so that it can reach nothing but loopback.
pub struct Browser {
    process: Child,
    pipe: BufReader<UnixStream>,
    session: Option<Value>,
    calls: u64,
    /// What the browser has said unasked, such as each request that it has made.
    pub events: Vec<Value>,
}

impl Browser {
    pub fn start(lab: &Lab) -> Self {
        assert!(crate::isolation::is_isolated(), "the browser needs a network of its own");
        Run::new("chromium").arg("--version").ok();
        let (ours, theirs) = UnixStream::pair().unwrap();
        ours.set_read_timeout(Some(PATIENCE)).unwrap();
        // Chromium reads its calls from descriptor 3, and answers on 4.
        let mut run = Run::new("sh")
            .args(["-c", r#"exec chromium "$@" 3<&0 4>&0 </dev/null >&2"#, "sh"])
            .words(FLAGS)
            .args(geteuid().is_root().then_some("--no-sandbox"))
            .arg(format!("--user-data-dir={}", lab.path("chromium").display()))
            .env("HOME", lab.path("chromium"));
        let log = std::fs::File::create(lab.path("chromium.log")).unwrap();
        run.command.stdin(OwnedFd::from(theirs)).stderr(log).process_group(0);
        let process = run.spawn();
        // It holds the other end, which must close if the browser ends.
        drop(run);
        let pipe = BufReader::new(ours);
        let mut browser = Self { process, pipe, session: None, calls: 0, events: Vec::new() };
        let tab = browser.call("Target.createTarget", json!({"url": "about:blank"}));
        let attach = json!({"targetId": tab["targetId"], "flatten": true});
        browser.session = Some(browser.call("Target.attachToTarget", attach)["sessionId"].take());
        browser.call("Network.enable", json!({}));
        browser.call("Log.enable", json!({}));
        browser
    }

    /// Loads `/` of a port on loopback, and keeps the page from reloading itself.
    pub fn open(&mut self, port: u16) {
        self.evaluate("window.isFormerPage = true");
        let opened =
            self.call("Page.navigate", json!({"url": format!("http://127.0.0.1:{port}/")}));
        assert_eq!(opened["errorText"], Value::Null);
        let is_loaded = "!window.isFormerPage && document.readyState == 'complete'";
        wait_for("the page", || self.evaluate(is_loaded) == true);
        self.evaluate("window.stop()");
    }

    /// `scheme` is `light` or `dark`. A screen narrower than 600 pixels is a phone's.
    pub fn set_screen(&mut self, width: u32, scheme: &str) {
        let screen =
            json!({"width": width, "height": 400, "deviceScaleFactor": 1, "mobile": width < 600});
        self.call("Emulation.setDeviceMetricsOverride", screen);
        let features = json!({"features": [{"name": "prefers-color-scheme", "value": scheme}]});
        self.call("Emulation.setEmulatedMedia", features);
    }

    /// The value of an expression of JavaScript, which the page's own policy does not bind.
    #[track_caller]
    pub fn evaluate(&mut self, expression: &str) -> Value {
        let question = json!({"expression": expression, "returnByValue": true});
        let mut answer = self.call("Runtime.evaluate", question);
        assert_eq!(answer["exceptionDetails"], Value::Null, "{expression}");
        answer["result"]["value"].take()
    }

    /// Saves the whole page as a PNG file.
    pub fn photograph(&mut self, path: &Path) {
        let size = self.call("Page.getLayoutMetrics", json!({}))["cssContentSize"].take();
        let clip =
            json!({"x": 0, "y": 0, "width": size["width"], "height": size["height"], "scale": 1});
        let wanted = json!({"clip": clip, "captureBeyondViewport": true});
        let picture = self.call("Page.captureScreenshot", wanted);
        let bytes = BASE64_STANDARD.decode(picture["data"].as_str().unwrap()).unwrap();
        std::fs::write(path, bytes).unwrap();
    }

    /// A call that comes between two pages fails, and is made again.
    #[track_caller]
    fn call(&mut self, method: &str, parameters: Value) -> Value {
        let mut answer = self.ask(method, &parameters);
        if answer.get("error").is_some() {
            eprintln!("{method}: {answer}");
            wait_for(method, || {
                answer = self.ask(method, &parameters);
                answer.get("error").is_none()
            });
        }
        answer["result"].take()
    }

    #[track_caller]
    fn ask(&mut self, method: &str, parameters: &Value) -> Value {
        self.calls += 1;
        let mut call = json!({"id": self.calls, "method": method, "params": parameters});
        if let Some(session) = &self.session {
            call["sessionId"] = session.clone();
        }
        self.pipe.get_mut().write_all(format!("{call}\0").as_bytes()).unwrap();
        loop {
            let mut bytes = Vec::new();
            self.pipe.read_until(0, &mut bytes).unwrap();
            assert_eq!(bytes.pop(), Some(0), "Chromium has ended");
            let message: Value = serde_json::from_slice(&bytes).unwrap();
            if message["id"] == self.calls {
                return message;
            }
            self.events.push(message);
        }
    }
}

impl Drop for Browser {
    fn drop(&mut self) {
        let _ = kill_process_group(Pid::from_child(&self.process), Signal::KILL);
        let _ = self.process.wait();
    }
}
