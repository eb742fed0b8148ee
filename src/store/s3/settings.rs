//! The `AWS_*` settings, from `storage.credentialsFile` or else from the environment.
//!
//! Clients see these errors, so none repeats a value or names a path.

use std::collections::BTreeMap;
use std::env;

use object_store::aws::{AmazonS3Builder, AmazonS3ConfigKey, Checksum};

use crate::config::{Storage, encoding};
use crate::store::error::{Error, Result};

const SECRETS: [&str; 4] = ["aws_secret_access_key", "aws_session_token", "aws_token", "aws_sse_customer_key_base64"];

/// The values, by their names in lower case.
#[derive(Clone, PartialEq)]
pub struct Settings(BTreeMap<String, String>);

impl Settings {
    pub fn load(storage: &Storage) -> Result<Self> {
        let settings = match &storage.credentials_file {
            Some(file) => Self::parse(&encoding::read(file).map_err(|error| {
                Error::Fault(format!("the server cannot read storage.credentialsFile: {}", error.root_cause()))
            })?)?,
            None => Self::from_environment(),
        };
        let has = |name: &str| settings.0.get(name).is_some_and(|value| !value.is_empty());
        // Without keys, object_store would ask the cloud's instance metadata.
        if !(has("aws_access_key_id") && has("aws_secret_access_key") || storage.instance_credentials) {
            let fix = "put AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY in storage.credentialsFile";
            return Err(Error::Fault(format!("the server has no credentials for S3; {fix}")));
        }
        let is_allowed = |url: &str| {
            (url.starts_with("https://") || url.starts_with("http://") && has("aws_allow_http"))
                && reqwest::Url::parse(url).is_ok()
                && url.bytes().all(|b| b.is_ascii_graphic())
        };
        if settings.0.iter().any(|(name, url)| name.starts_with("aws_endpoint") && !is_allowed(url)) {
            let rule = "must be an https:// URL, or http:// with AWS_ALLOW_HTTP=true";
            return Err(Error::Fault(format!("the server's AWS_ENDPOINT {rule}")));
        }
        for (name, value) in &settings.0 {
            // These go into headers, where object_store would panic on anything else.
            if !name.ends_with("_file") && !value.bytes().all(|b| (b' '..=b'~').contains(&b)) {
                return Err(Error::Fault(format!("the server's {} is not plain ASCII", name.to_uppercase())));
            }
        }
        Ok(settings)
    }

    fn from_environment() -> Self {
        let variables = env::vars_os()
            .filter_map(|(name, value)| Some((name.to_str()?.to_ascii_lowercase(), value.into_string().ok()?)));
        Self(variables.filter(|(name, _)| is_known(name)).collect())
    }

    /// Lines of `NAME=value`, as a shell, systemd or the `[default]` profile of the AWS tools has them.
    fn parse(text: &[u8]) -> Result<Self> {
        let mut settings = BTreeMap::new();
        for (line, number) in String::from_utf8_lossy(text).lines().map(str::trim).zip(1..) {
            if line.starts_with(['#', ';']) || matches!(without_comment(line), "" | "[default]") {
                continue;
            }
            let fault = |cause: &str| Error::Fault(format!("storage.credentialsFile, line {number}: {cause}"));
            let (name, value) = line.split_once('=').unwrap_or_default();
            let name = name.strip_prefix("export").filter(|rest| rest.starts_with(char::is_whitespace)).unwrap_or(name);
            let (name, value) = (name.trim().to_ascii_lowercase(), bare_value(value));
            if name.contains(char::REPLACEMENT_CHARACTER) || value.contains(char::REPLACEMENT_CHARACTER) {
                return Err(fault("it is not UTF-8; save the file as UTF-8"));
            }
            if value.starts_with(['\u{201c}', '\u{201e}', '\u{2018}']) {
                return Err(fault("it has curly quotes; replace them with straight ones"));
            }
            if !is_known(&name) {
                return Err(fault("expected a known AWS_NAME=value"));
            }
            settings.insert(name, value.to_owned());
        }
        Ok(Self(settings))
    }

    pub fn apply(&self, mut builder: AmazonS3Builder) -> AmazonS3Builder {
        for (name, value) in self.0.iter().filter(|(_, value)| !value.is_empty()) {
            if let Ok(key) = name.parse() {
                builder = builder.with_config(key, value);
            }
        }
        builder
    }

    /// The key for SSE-C, in base64.
    pub fn customer_key(&self) -> Option<&str> {
        self.0.get("aws_server_side_encryption").filter(|kind| *kind == "sse-c")?;
        self.0.get("aws_sse_customer_key_base64").map(String::as_str)
    }

    pub fn checksum(&self) -> Option<Checksum> {
        self.0.get("aws_checksum_algorithm")?.parse().ok()
    }

    pub fn redact(&self, text: String) -> String {
        let secrets = SECRETS.iter().filter_map(|name| self.0.get(*name)).filter(|secret| !secret.is_empty());
        secrets.fold(text, |text, secret| text.replace(secret, "[secret]"))
    }
}

fn is_known(name: &str) -> bool {
    name.starts_with("aws_") && name.parse::<AmazonS3ConfigKey>().is_ok()
}

/// The value without its quotes and without the comment after it.
fn bare_value(text: &str) -> &str {
    for quote in ['"', '\''] {
        let Some(rest) = text.trim().strip_prefix(quote) else { continue };
        if let Some((inside, after)) = rest.split_once(quote)
            && after.trim_start().starts_with(['#', ';'])
        {
            return inside;
        }
        if let Some(inside) = rest.strip_suffix(quote) {
            return inside;
        }
    }
    without_comment(text).trim_matches(['"', '\''])
}

/// A comment needs a space before it, because a secret may contain `#` or `;`.
fn without_comment(text: &str) -> &str {
    let mut markers = text.match_indices(['#', ';']).map(|(at, _)| &text[..at]);
    markers.find(|before| before.ends_with(char::is_whitespace)).unwrap_or(text).trim()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn secret(value: &[u8]) -> Result<String> {
        let text = [b"[default] ; caf\xe9\nexport\tAWS_SECRET_ACCESS_KEY =", value].concat();
        Settings::parse(&text).map(|settings| settings.0["aws_secret_access_key"].clone())
    }

    #[test]
    fn a_comment_is_never_part_of_a_secret() {
        for value in [&b"a;b#c"[..], b" a;b#c ; old", b"a;b#c\t# caf\xe9", b"'a;b#c'; it's old", b" \"a;b#c\" # \"d\""]
        {
            assert_eq!(secret(value).unwrap(), "a;b#c", "{}", value.escape_ascii());
        }
        assert_eq!(secret(b"'a ;b #c'").unwrap(), "a ;b #c");
    }

    #[test]
    fn a_secret_that_an_editor_changed_is_refused_by_its_line() {
        for (value, cause) in [(&b"hidden\xe9"[..], "not UTF-8"), ("\u{201c}hidden\u{201d}".as_bytes(), "curly")] {
            let error = secret(value).unwrap_err().to_string();
            assert!(error.contains("line 2") && error.contains(cause) && !error.contains("hidden"), "{error}");
        }
    }
}
