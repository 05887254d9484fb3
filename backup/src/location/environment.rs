//! How to reach a bucket, from the `AWS_*` environment variables.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use object_store::aws::{AmazonS3Builder, AmazonS3ConfigKey as Key};
use object_store::{ClientConfigKey, ClientOptions, RetryConfig};

const MACHINE_CREDENTIALS: &str = "KREPLICA_MACHINE_CREDENTIALS";
/// How long one request may take, with its part of an object.
const REQUEST_PATIENCE: Duration = Duration::from_secs(120);

/// Environment variables. It has no `Debug`, because some are secrets.
pub struct Environment(BTreeMap<String, String>);

impl Environment {
    /// This process's own.
    pub fn of_process() -> Self {
        let variables = std::env::vars_os();
        Self::of(variables.map(|(name, value)| {
            (name.to_string_lossy().into_owned(), value.to_string_lossy().into_owned())
        }))
    }

    /// These variables alone. One that is empty counts as not set.
    pub fn of(variables: impl IntoIterator<Item = (String, String)>) -> Self {
        let trimmed = variables.into_iter().map(|(name, value)| (name, value.trim().to_owned()));
        Self(trimmed.filter(|(_, value)| !value.is_empty()).collect())
    }

    /// The values that no message may show.
    pub(super) fn secrets(&self) -> Vec<String> {
        let is_secret = |name: &str| {
            name.starts_with("AWS_") && (name.contains("SECRET") || name.ends_with("TOKEN"))
        };
        self.0.iter().filter(|(name, _)| is_secret(name)).map(|(_, value)| value.clone()).collect()
    }

    /// The settings of a client. It makes no request.
    pub(super) fn client(&self, bucket: &str) -> Result<AmazonS3Builder> {
        let retry = RetryConfig {
            max_retries: 3,
            retry_timeout: Duration::from_secs(10),
            ..RetryConfig::default()
        };
        let mut builder = AmazonS3Builder::new()
            .with_client_options(ClientOptions::new().with_timeout(REQUEST_PATIENCE))
            .with_retry(retry);
        for (name, value) in self.0.iter().filter(|(name, _)| name.starts_with("AWS_")) {
            let Ok(key) = name.to_ascii_lowercase().parse() else { continue };
            check_characters(name, key, value)?;
            builder = builder.with_config(key, value);
        }
        // With no keys, the client would ask the cloud's metadata address for some.
        let has = |key| builder.get_config_value(&key).is_some();
        ensure!(
            has(Key::AccessKeyId) && has(Key::SecretAccessKey) || self.is_set(MACHINE_CREDENTIALS),
            "there are no keys for s3://{bucket}; set AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY, \
             or set {MACHINE_CREDENTIALS}=true to use this machine's own role"
        );
        let endpoint = builder.get_config_value(&Key::S3Endpoint);
        if let Some(endpoint) = endpoint.or(builder.get_config_value(&Key::Endpoint)) {
            builder = self.with_endpoint(builder, &endpoint)?;
        }
        Ok(builder.with_bucket_name(bucket))
    }

    fn with_endpoint(&self, mut builder: AmazonS3Builder, text: &str) -> Result<AmazonS3Builder> {
        let is_plain = |url: &url::Url| {
            ["http", "https"].contains(&url.scheme())
                && !url.authority().contains('@')
                && url.query().or(url.fragment()).is_none()
        };
        let endpoint = url::Url::parse(text).ok().filter(is_plain).context(
            "write AWS_ENDPOINT_URL as https://HOST or https://HOST:PORT, with no keys in it",
        )?;
        let host = endpoint.host_str().unwrap_or_default().trim_matches(['[', ']']);
        let is_loopback =
            host == "localhost" || host.parse::<IpAddr>().is_ok_and(|it| it.is_loopback());
        if is_loopback {
            // Naming a proxy that is never used keeps the system's from carrying these requests.
            builder = builder.with_proxy_url(endpoint.as_str()).with_proxy_excludes(host);
        }
        if endpoint.scheme() == "http" {
            ensure!(
                is_loopback || self.is_set("AWS_ALLOW_HTTP"),
                "AWS_ENDPOINT_URL is plain http, on which anyone on the way can change the \
                 backup; use https, or set AWS_ALLOW_HTTP=true"
            );
            builder = builder.with_config(Key::Client(ClientConfigKey::AllowHttp), "true");
        }
        Ok(builder.with_config(Key::S3Endpoint, endpoint.as_str()))
    }

    fn is_set(&self, name: &str) -> bool {
        let value = self.0.get(name).map(|value| value.to_ascii_lowercase());
        matches!(value.as_deref(), Some("true" | "yes" | "on" | "1"))
    }
}

/// The client panics on a value that cannot go in a header or a host name.
fn check_characters(name: &str, key: Key, value: &str) -> Result<()> {
    let is_allowed = |c: char| match key {
        Key::Region | Key::DefaultRegion => c.is_ascii_alphanumeric() || "-_.".contains(c),
        Key::AccessKeyId | Key::Token => c.is_ascii_graphic(),
        _ => !c.is_control(),
    };
    ensure!(value.chars().all(is_allowed), "{name} has a character that cannot be in it");
    Ok(())
}
