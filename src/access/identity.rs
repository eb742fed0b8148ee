//! Who is calling: gitolite's user, the user that a shell names, the owner of an SSH key, or the Unix account.

use std::env;
use std::path::PathBuf;
use std::sync::LazyLock;

use anyhow::{Context, Result, ensure};

use super::login::{self, Login};
use super::rules::ANONYMOUS;
use crate::accounts;
use crate::config::{Config, RetiredNames, Role};
use crate::repo::Root;
use crate::sys;
use crate::text::quoted;

// None starts with GIT_, because some hosts let clients send those.
pub const USER_VARIABLE: &str = "LFS_HOST_USER";
const ROLE_VARIABLE: &str = "LFS_HOST_ROLE";
const GITOLITE_VARIABLE: &str = "GL_USER";

/// The variables that say who is calling, which the shell must not pass on.
pub const INHERITED: [&str; 3] = [GITOLITE_VARIABLE, USER_VARIABLE, ROLE_VARIABLE];

/// The Unix account's name. Looked up late, because most downloads never need it.
static ACCOUNT: LazyLock<String> = LazyLock::new(|| accounts::name_of(sys::uid()));

/// Who is calling, and where their repositories are.
#[derive(Clone, Debug)]
pub struct Caller {
    /// `None` is the Unix account.
    name: Option<String>,
    /// The fingerprint of the key that they logged in with, if the configuration lists that as theirs.
    pub key: Option<String>,
    /// What a forge's shell has decided.
    pub(super) role: Option<Role>,
    pub root: Root,
}

impl Caller {
    /// For a program that sshd, gitolite, a shell or git has started.
    pub fn from_environment(config: &Config) -> Result<Self> {
        if let Some(name) = variable(GITOLITE_VARIABLE)? {
            let base = env::var_os("GL_REPO_BASE").map(PathBuf::from).or_else(|| config.root.clone());
            return Self::named(&name, Root::Gitolite(base.context("GL_USER is set, but GL_REPO_BASE is not")?));
        }
        let parse = |role: String| {
            Role::parse(&role)
                .with_context(|| format!("{ROLE_VARIABLE} is {}, not none, read, write or admin", quoted(&role)))
        };
        Ok(Self {
            name: variable(USER_VARIABLE)?.as_deref().map(checked).transpose()?,
            key: None,
            role: variable(ROLE_VARIABLE)?.map(parse).transpose()?,
            root: Root::of(config),
        })
    }

    /// For `git-lfs-shell`, which trusts no inherited name or role. A line of authorized_keys gives it the `user`, and
    /// perhaps the fingerprint of the line's `key`.
    pub fn of_shell(config: &Config, user: Option<&str>, key: Option<&str>) -> Result<Self> {
        let login = match (key, user) {
            // The line may be older than the configuration, so only the key counts.
            (Some(fingerprint), _) => Some(Login::with_fingerprint(config, fingerprint)?),
            (None, Some(user)) => Some(Login { name: checked(user)?, key: None }),
            (None, None) => login::user(config)?,
        };
        let (name, key) = login.map_or((None, None), |login| (Some(login.name), login.key));
        if let Some(name) = &name {
            ensure!(!was_removed(config, name)?, "{name} is no longer a user here");
        }
        Ok(Self { name, key, role: None, root: Root::confined(config)? })
    }

    /// The root for a command that the administrator types. gitolite sets no variable then, so it is
    /// known by its file, and by the root being its base.
    pub fn root_for_admin(config: &Config) -> Result<Root> {
        let directory = Root::confined(config)?.directory()?;
        let has_gitolite = sys::home().is_some_and(|home| home.join(".gitolite.rc").exists());
        Ok(if has_gitolite && directory.join("gitolite-admin.git").exists() {
            Root::Gitolite(directory)
        } else {
            Root::Within(directory)
        })
    }

    pub fn named(name: &str, root: Root) -> Result<Self> {
        Ok(Self { name: Some(checked(name)?), key: None, role: None, root })
    }

    pub fn anonymous(root: Root) -> Self {
        Self { name: Some(ANONYMOUS.to_owned()), key: None, role: None, root }
    }

    pub fn name(&self) -> &str {
        self.name.as_deref().unwrap_or_else(|| &ACCOUNT)
    }

    pub(super) fn is_account(&self) -> bool {
        self.name.as_deref().is_none_or(|name| name == *ACCOUNT)
    }

    pub(super) fn is_gitolite(&self) -> bool {
        matches!(self.root, Root::Gitolite(_))
    }
}

fn variable(name: &str) -> Result<Option<String>> {
    env::var_os(name).map(|value| value.into_string().ok().with_context(|| format!("{name} is not UTF-8"))).transpose()
}

/// A forge has its own rules for names, so this refuses only what a reply or a command line cannot carry.
fn checked(name: &str) -> Result<String> {
    let valid = (1..=255).contains(&name.len()) && !name.starts_with('-') && !name.contains(char::is_control);
    ensure!(valid && name != ANONYMOUS, "{} is not a user's name", quoted(name));
    Ok(name.to_owned())
}

/// Whether `user remove` or `user rename` has retired the name, and no user has been given it since.
pub fn was_removed(config: &Config, name: &str) -> Result<bool> {
    Ok(!config.users.contains_key(name) && RetiredNames::of_users(config)?.generation(name) > 0)
}
