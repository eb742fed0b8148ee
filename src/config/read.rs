//! Every section and key of the configuration, and what each sets.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result, anyhow, bail, ensure};

use super::hints::{self, CURLY_QUOTES, JOINS_NEXT_LINE, NOT_UTF8, USE_STRAIGHT_QUOTES};
use super::settings::{Config, Grant, Role, Rule, Stale, Who};
use super::space::{Period, Quota, Retention};
use super::syntax::{self, Entry, Section, Swallowed};
use super::{doubts, keys, lenient, values};
use crate::sys;
use crate::text::{quoted, suggestion};

pub fn parse(text: &[u8], file: &Path) -> Result<Config> {
    let place = |line| format!("{}, line {line}", file.display());
    let text = lenient::to_strict(text);
    let sections = syntax::sections(&text).map_err(|error| {
        let line = text.split(|&b| b == b'\n').nth(error.line.saturating_sub(1));
        anyhow!(line.and_then(hints::for_syntax).unwrap_or(error.cause)).context(place(error.line))
    })?;
    let mut config = Config { file: Some(file.to_owned()), ..Config::default() };
    config.http.secret_file = Some(file.with_file_name("secret"));
    // A rule may name a group that stands below it.
    let groups = sections.iter().filter(|section| section.name == "group");
    config.groups = groups.filter_map(|group| Some((group.subsection.clone()?, Vec::new()))).collect();
    for section in &sections {
        open(&mut config, section).with_context(|| place(section.line))?;
        for entry in &section.entries {
            set(&mut config, section, entry, file)
                .map_err(|error| if is_in_curly_quotes(entry) { anyhow!(USE_STRAIGHT_QUOTES) } else { error })
                .with_context(|| format!("{}: {}.{}", place(entry.line), section.name, entry.key))?;
        }
    }
    let paired = config.http.tls_cert.is_some() == config.http.tls_key.is_some();
    ensure!(paired, "{}: set both http.tlsCert and http.tlsKey, or neither", file.display());
    config.warnings = doubts::find(&config, &sections);
    Ok(config)
}

fn is_in_curly_quotes(entry: &Entry) -> bool {
    let Some(value) = &entry.value else { return false };
    // A key's comment may have any quotes.
    if entry.is("key") { value.starts_with(CURLY_QUOTES) } else { value.contains(CURLY_QUOTES) }
}

fn open(config: &mut Config, section: &Section) -> Result<()> {
    ensure!(section.is_utf8, NOT_UTF8);
    match (section.name.as_str(), &section.subsection) {
        ("host" | "access" | "storage" | "locks" | "push" | "archive" | "ssh" | "http" | "maintenance", None) => {}
        ("user", Some(name)) => drop(config.users.entry(values::name(name)?).or_default()),
        ("group", Some(name)) => ensure!(values::name(name)? != "all", "the group 'all' is built in"),
        ("repo", Some(pattern)) => {
            config.rules.push(Rule { pattern: values::pattern(pattern).to_owned(), grants: Vec::new() });
        }
        ("quota", Some(pattern)) => {
            ensure!(!section.entries.is_empty(), "[quota] needs a size, as in size = 50g");
            config.space.quotas.push(Quota { pattern: values::pattern(pattern).to_owned(), size: None });
        }
        ("retention", Some(pattern)) => {
            // A misspelt key gets its own error, which is the more helpful one.
            let says_only_where = section.entries.iter().all(|entry| entry.is("path"));
            ensure!(!says_only_where, "[retention] needs versions or age, to say what is kept, or deleted");
            let pattern = values::pattern(pattern).to_owned();
            config.space.retention.push(Retention { pattern, line: section.line, ..Retention::default() });
        }
        (kind @ ("user" | "group" | "repo" | "quota" | "retention"), None) => {
            bail!("[{kind}] needs a name, as in [{kind} \"NAME\"]")
        }
        (kind, Some(name)) => bail!("unknown section [{kind} {}]{}", quoted(name), hints::for_section(kind)),
        (kind, None) => bail!("unknown section [{kind}]{}", hints::for_section(kind)),
    }
    Ok(())
}

fn set(config: &mut Config, section: &Section, entry: &Entry, file: &Path) -> Result<()> {
    // git would take both, but each can widen a right: `bob;main` for `bob:main`, or rules that vanish.
    ensure!(
        !(entry.is_cut_by_comment() && section.name == "repo"),
        "put a comma between names, a space before a comment, and : before a ref"
    );
    if let Some(swallowed) = &entry.swallows {
        ensure!(*swallowed == Swallowed::Key && section.name != "retention", JOINS_NEXT_LINE);
    }
    // A key's comment may be in any encoding, and the key itself is checked when it is decoded.
    ensure!(entry.is_utf8 || entry.is("key"), NOT_UTF8);
    let name = section.subsection.clone().unwrap_or_default();
    let text = || entry.value.as_deref().filter(|value| !value.is_empty()).context("it needs a value");
    let flag = || entry.value.as_deref().map_or(Ok(true), values::boolean);
    let path = || -> Result<Option<PathBuf>> {
        let path = sys::expand_tilde(text()?.as_ref()).context("there is no such home directory")?;
        Ok(Some(file.parent().unwrap_or(file).join(path)))
    };
    let Config { storage, locks, http, space, maintenance, .. } = config;
    match (section.name.as_str(), entry.key.to_ascii_lowercase().as_str()) {
        ("host", "root") => config.root = path()?,
        ("host", "audit") => config.audit = path()?,
        ("user", "key") => add_key(config, name, text()?)?,
        ("group", "member") => {
            let members = values::list(text()?).map(values::name).collect::<Result<Vec<_>>>()?;
            config.groups.entry(name).or_default().extend(members);
        }
        ("repo", "read") => add_grants(config, Role::Read, text()?)?,
        ("repo", "write") => add_grants(config, Role::Write, text()?)?,
        ("repo", "admin") => add_grants(config, Role::Admin, text()?)?,
        ("access", "command") if text()?.contains('/') => config.access_command = path()?,
        ("access", "command") => config.access_command = Some(text()?.into()),
        ("access", "principals") => config.principals = flag()?,
        ("storage", "fsync") => storage.fsync = flag()?,
        ("storage", "maxobjectsize") => storage.max_object_size = Some(values::size(text()?)?),
        ("storage", "minfree") => storage.min_free = values::size(text()?)?,
        ("storage", "url") => storage.url = Some(values::s3_url(text()?)?),
        ("storage", "credentialsfile") => storage.credentials_file = path()?,
        ("storage", "instancecredentials") => storage.instance_credentials = flag()?,
        ("storage", "redirect") => storage.redirect = flag()?,
        ("storage", "timeout") => storage.timeout = values::lifetime(text()?)?,
        ("locks", "ignorecase") => locks.ignore_case = flag()?,
        ("locks", "releaseonpush") => locks.release_on_push = flag()?,
        ("locks", "stale") => {
            locks.stale = match text()?.to_ascii_lowercase().as_str() {
                "allow" => Stale::Allow,
                "warn" => Stale::Warn,
                "refuse" => Stale::Refuse,
                other => bail!("expected allow, warn or refuse, not {}", quoted(other)),
            };
        }
        ("locks", "branches") => locks.branches.extend(values::list(text()?).map(values::full_ref)),
        ("locks", "independent") => locks.independent.extend(values::list(text()?).map(values::full_ref)),
        ("push", "requirepointers") => config.push.require_pointers = flag()?,
        ("push", "maxblobsize") => config.push.max_blob_size = Some(values::size(text()?)?),
        ("archive", "lfs") => config.archive_lfs = flag()?,
        ("quota", "size") if text()?.eq_ignore_ascii_case("unlimited") => last(&mut space.quotas).size = None,
        ("quota", "size") => last(&mut space.quotas).size = Some(values::size(text()?)?),
        ("retention", "path") => last(&mut space.retention).add_path(text()?, entry.line)?,
        ("retention", "versions") => last(&mut space.retention).versions = Some(values::positive(text()?)?.try_into()?),
        ("retention", "age") => last(&mut space.retention).age = Some(Period::parse(text()?)?),
        ("retention", "deleted") => last(&mut space.retention).deleted = Some(Period::parse(text()?)?),
        ("ssh", "transfer") => config.decline_transfer = !flag()?,
        ("http", "url") => http.url = Some(values::http_url(text()?)?),
        ("http", "listen") => {
            let address = text()?.replace("localhost:", "127.0.0.1:");
            http.listen = address.parse().ok().context("expected an address and a port, as 127.0.0.1:8080")?;
        }
        ("http", "secretfile") => http.secret_file = path()?,
        ("http", "tokenlifetime") => http.token_lifetime = values::lifetime(text()?)?,
        ("http", "tlscert") => http.tls_cert = path()?,
        ("http", "tlskey") => http.tls_key = path()?,
        ("http", "idletimeout") => http.idle_timeout = values::lifetime(text()?)?,
        ("http", "maxrequestsperuser") => http.max_requests_per_user = values::positive(text()?)?,
        ("http", "anonymousrate") => http.anonymous_rate = values::positive(text()?)?,
        ("maintenance", "backup") => maintenance.backup = path()?,
        ("maintenance", "keep") => maintenance.keep = Some(values::period(text()?)?),
        ("maintenance", "expire") => maintenance.expire = flag()?,
        ("maintenance", "verify") => maintenance.verify = Some(values::period(text()?)?),
        ("maintenance", "metricsfile") => maintenance.metrics_file = path()?,
        _ => bail!("unknown key{}", hints::for_key(&section.name, &entry.key)),
    }
    Ok(())
}

/// What the section that is being read has become.
fn last<T>(sections: &mut [T]) -> &mut T {
    sections.last_mut().expect("opening the section has added it")
}

fn add_key(config: &mut Config, user: String, line: &str) -> Result<()> {
    let key = keys::parse_line(line)?;
    if let Some(other) = config.owner_of(&key).filter(|other| **other != user) {
        bail!("this key belongs to {other} already; a key can name one user only");
    }
    config.users.entry(user).or_default().push(key);
    Ok(())
}

fn add_grants(config: &mut Config, role: Role, list: &str) -> Result<()> {
    for word in values::list(list) {
        let (name, on_ref) = match word.split_once(':') {
            Some(_) if role != Role::Write => bail!("{}: only write can be limited to a ref", quoted(word)),
            Some((name, on_ref)) => {
                let on_ref = on_ref.trim_end_matches('/');
                ensure!(
                    values::is_ref(on_ref) && on_ref != "refs",
                    "{} is not a ref; a ref covers those below it, with no *",
                    quoted(on_ref)
                );
                (name, Some(values::full_ref(on_ref)))
            }
            None => (word, None),
        };
        let who = match name.strip_prefix('@') {
            Some("all") => Who::All,
            Some(group) if config.groups.contains_key(group) => Who::Group(group.to_owned()),
            // This comes second, so that a group of that name does not make its repositories public.
            Some("anonymous") if role == Role::Read => Who::Anonymous,
            Some("anonymous") => bail!("@anonymous can only read"),
            Some(group) => {
                let hint = suggestion(group, config.groups.keys().map(String::as_str).chain(["all", "anonymous"]));
                bail!("there is no [group] named {}{hint}", quoted(group))
            }
            None => Who::User(values::name(name)?),
        };
        last(&mut config.rules).grants.push(Grant { role, who, on_ref });
    }
    Ok(())
}
