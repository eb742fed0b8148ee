//! Tokens: JWTs, signed with HS256 alone, that carry a decision about rights from SSH to HTTP.

use anyhow::Result;
use jsonwebtoken::errors::ErrorKind;
use jsonwebtoken::{Algorithm, DecodingKey, EncodingKey, Header, Validation};
use serde::{Deserialize, Serialize};

use super::rights::Rights;
use super::secret;
use crate::config::Config;
use crate::object::{Direction, Object};
use crate::repo::RepoName;

/// What a token says.
#[derive(Serialize, Deserialize)]
pub struct Claims {
    /// The user.
    pub sub: String,
    pub repo: RepoName,
    pub operation: Direction,
    pub rights: Rights,
    pub scope: Scope,
    pub exp: i64,
    #[serde(default)]
    pub origin: Origin,
}

/// What a token depends on, so that it can stop working before it expires. The tokens of a batch's actions inherit it.
#[derive(Clone, Serialize, Deserialize)]
pub struct Origin {
    /// Our configuration gave the rights, so it is asked again at each request.
    pub from_rules: bool,
    /// The user had a `[user]` section, and must still have one.
    pub is_listed: bool,
    /// Is unset if another program knows the users. `RetiredNames` explains generations.
    pub user_generation: Option<usize>,
    pub repo_generation: usize,
    pub label: Option<Label>,
    /// The fingerprint of the SSH key that fetched the token, which the user must still have.
    pub key: Option<String>,
    /// Keeps the token from working again if that key is removed and added back.
    #[serde(default)]
    pub key_generation: usize,
}

/// For a token of an earlier release, which does not say who gave its rights. No name had been retired by then.
impl Default for Origin {
    fn default() -> Self {
        Self {
            from_rules: false,
            is_listed: false,
            user_generation: Some(0),
            repo_generation: 0,
            label: None,
            key: None,
            key_generation: 0,
        }
    }
}

/// The name by which a token is listed and revoked.
#[derive(Clone, Serialize, Deserialize)]
pub struct Label {
    pub name: String,
    /// Tells this token from a later one with the same label.
    pub id: String,
}

/// The whole API of the repository, or one action on one object.
#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Scope {
    Api,
    Download(Object),
    Upload(Object),
    Verify(Object),
}

/// The keys that sign and check tokens.
pub struct Signer {
    encoding: EncodingKey,
    decoding: DecodingKey,
}

impl Signer {
    pub fn load(config: &Config) -> Result<Self> {
        let secret = secret::load(config)?;
        Ok(Self { encoding: EncodingKey::from_secret(&secret)?, decoding: DecodingKey::from_secret(&secret)? })
    }

    pub fn sign(&self, claims: &Claims) -> String {
        jsonwebtoken::encode(&Header::new(Algorithm::HS256), claims, &self.encoding).expect("claims are plain data")
    }

    pub fn verify(&self, token: &str) -> Result<Claims, &'static str> {
        let mut validation = Validation::new(Algorithm::HS256);
        validation.leeway = 0;
        match jsonwebtoken::decode(token, &self.decoding, &validation) {
            Ok(data) => Ok(data.claims),
            Err(error) if *error.kind() == ErrorKind::ExpiredSignature => Err("the token has expired; get a new one"),
            Err(_) => Err("the token is not valid here; get a new one"),
        }
    }
}
