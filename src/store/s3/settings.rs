//! The `AWS_*` settings, from `storage.credentialsFile` or else from the environment.
//!
//! Clients see these errors, so none repeats a value or names a path.

use std::collections::BTreeMap;
use std::env;

use object_store::aws::{AmazonS3Builder, AmazonS3ConfigKey};

use crate::config::{Storage, encoding};
use crate::store::{Error, Result};

const SECRETS: [&str; 4] = ["aws_secret_access_key", "aws_session_token", "aws_token", "aws_sse_customer_key_base64"];

/// By name in lower case.
#[derive(Clone, PartialEq)]
pub struct Settings(BTreeMap<String, String>);

impl Settings {
    pub fn load(storage: &Storage) -> Result<Self> {
        let settings = match &storage.credentials_file {
            Some(file) => Self::parse(&encoding::read(file).map_err(|error| {
                Error::Fault(format!("the server cannot read storage.credentialsFile: {}", error.root_cause()))
            })?)?,
            None => {
                let text = env::vars_os()
                    .filter_map(|(name, value)| Some((name.into_string().ok()?, value.into_string().ok()?)));
                Self(
                    text.map(|(name, value)| (name.to_ascii_lowercase(), value))
                        .filter(|(name, _)| is_known(name))
                        .collect(),
                )
            }
        };
        let has = |name: &str| settings.0.get(name).is_some_and(|value| !value.is_empty());
        // Without keys, object_store would ask the cloud's instance metadata.
        if !(has("aws_access_key_id") && has("aws_secret_access_key") || storage.instance_credentials) {
            let cure = "put AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY in storage.credentialsFile";
            return Err(Error::Fault(format!("the server has no credentials for S3; {cure}")));
        }
        let mut endpoints = settings.0.iter().filter(|(name, _)| name.starts_with("aws_endpoint")).map(|(_, url)| url);
        let allowed = |url: &String| url.starts_with("https://") || url.starts_with("http://") && has("aws_allow_http");
        if !endpoints
            .all(|url| allowed(url) && reqwest::Url::parse(url).is_ok() && url.bytes().all(|b| b.is_ascii_graphic()))
        {
            return Err(Error::Fault(
                "the server's AWS_ENDPOINT must be an https:// URL, or http:// with AWS_ALLOW_HTTP=true".into(),
            ));
        }
        // These go into headers, where object_store would panic on anything else.
        match settings
            .0
            .iter()
            .find(|(name, value)| !name.ends_with("_file") && !value.bytes().all(|b| (b' '..=b'~').contains(&b)))
        {
            Some((name, _)) => Err(Error::Fault(format!("the server's {} is not plain ASCII", name.to_uppercase()))),
            None => Ok(settings),
        }
    }

    /// Lines of `NAME=value`, as a shell, systemd or the `[default]` profile of the AWS tools has them.
    fn parse(text: &str) -> Result<Self> {
        let mut settings = BTreeMap::new();
        for (line, number) in text.lines().map(str::trim).zip(1..) {
            if line.is_empty() || line.starts_with(['#', ';']) || line == "[default]" {
                continue;
            }
            let (name, value) = line.strip_prefix("export ").unwrap_or(line).split_once('=').unwrap_or_default();
            let name = name.trim().to_ascii_lowercase();
            if !is_known(&name) {
                return Err(Error::Fault(format!(
                    "storage.credentialsFile, line {number}: expected a known AWS_NAME=value"
                )));
            }
            let value = value.split(" #").next().unwrap_or_default();
            settings.insert(name, value.trim().trim_matches(['"', '\'']).to_owned());
        }
        Ok(Self(settings))
    }

    pub fn apply(&self, builder: AmazonS3Builder) -> AmazonS3Builder {
        let known = self
            .0
            .iter()
            .filter(|(_, value)| !value.is_empty())
            .filter_map(|(name, value)| Some((name.parse().ok()?, value)));
        known.fold(builder, |builder, (key, value)| builder.with_config(key, value))
    }

    pub fn redact(&self, text: String) -> String {
        let secrets = SECRETS.iter().filter_map(|name| self.0.get(*name)).filter(|secret| !secret.is_empty());
        secrets.fold(text, |text, secret| text.replace(secret, "[secret]"))
    }
}

fn is_known(name: &str) -> bool {
    name.starts_with("aws_") && name.parse::<AmazonS3ConfigKey>().is_ok()
}
