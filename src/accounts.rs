//! Unix accounts and groups.
//!
//! A static program cannot load the modules through which a system reads accounts from LDAP or SSSD, so musl knows only
//! those in `/etc/passwd`. What it does not find, we ask the system's own programs for.

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::process::{Command, Stdio};

use parking_lot::Mutex;
use uzers::os::unix::{GroupExt, UserExt};
use uzers::{Group, User};

use crate::trace::Traced;

/// Not the caller's PATH, because the answer decides who owns a lock.
const SYSTEM_PATH: &str = "/usr/bin:/bin:/usr/local/bin:/run/current-system/sw/bin";

pub fn user_by_uid(uid: u32) -> Option<User> {
    uzers::get_user_by_uid(uid).or_else(|| parse_user(&getent("passwd", &uid.to_string())?))
}

pub fn user_by_name(name: &str) -> Option<User> {
    uzers::get_user_by_name(name).or_else(|| parse_user(&getent("passwd", as_name(name)?)?))
}

pub fn group_by_gid(gid: u32) -> Option<Group> {
    uzers::get_group_by_gid(gid).or_else(|| parse_group(&getent("group", &gid.to_string())?))
}

pub fn group_by_name(name: &str) -> Option<Group> {
    uzers::get_group_by_name(name).or_else(|| parse_group(&getent("group", as_name(name)?)?))
}

/// An account's name, or `uid N` for one that the system does not list.
pub fn name_of(uid: u32) -> String {
    let listed = user_by_uid(uid).map(|user| user.name().to_string_lossy().into_owned());
    // Some network storage devices have no getent.
    let own = || (uid == uzers::get_effective_uid()).then(|| ask_system(&["id", "-un"])).flatten();
    listed.or_else(own).unwrap_or_else(|| format!("uid {uid}"))
}

pub fn home_of(uid: u32) -> Option<PathBuf> {
    user_by_uid(uid).map(|user| user.home_dir().to_owned())
}

/// The ids of all groups that an account is in. Even a local account may be in a group from LDAP.
pub fn groups_of(user: &User) -> Vec<u32> {
    match ask_system(&["id", "-G", "--", &user.name().to_string_lossy()]) {
        Some(line) => line.split(' ').filter_map(|gid| gid.parse().ok()).collect(),
        None => user.groups().iter().flatten().map(Group::gid).collect(),
    }
}

/// getent would take a number for an id, and a leading `-` for an option.
fn as_name(name: &str) -> Option<&str> {
    (!name.starts_with('-') && name.trim().parse::<u64>().is_err()).then_some(name)
}

fn getent(database: &str, key: &str) -> Option<String> {
    ask_system(&["getent", database, key])
}

/// The first line that a command prints. `None` if it fails, or if the C library has asked all sources already.
fn ask_system(words: &[&str]) -> Option<String> {
    static ANSWERS: Mutex<BTreeMap<String, String>> = Mutex::new(BTreeMap::new());
    if !cfg!(target_env = "musl") {
        return None;
    }
    let (mut answers, question) = (ANSWERS.lock(), words.join(" "));
    if !answers.contains_key(&question) {
        let mut command = Command::new(words[0]);
        command.args(&words[1..]).env_clear().env("PATH", SYSTEM_PATH).stdin(Stdio::null());
        let output = command.traced_output().ok().filter(|output| output.status.success())?;
        // A directory may have people's full names in an older encoding.
        answers.insert(question.clone(), String::from_utf8_lossy(&output.stdout).lines().next()?.to_owned());
    }
    answers.get(&question).cloned()
}

fn parse_user(line: &str) -> Option<User> {
    // The comment comes from a directory, where it may have colons.
    let [name, _, uid, gid, _, .., home, shell] = Vec::from_iter(line.split(':'))[..] else { return None };
    Some(User::new(uid.parse().ok()?, name, gid.parse().ok()?).with_home_dir(home).with_shell(shell))
}

fn parse_group(line: &str) -> Option<Group> {
    let [name, _, gid, members] = Vec::from_iter(line.split(':'))[..] else { return None };
    Some(members.split_terminator(',').fold(Group::new(gid.parse().ok()?, name), Group::add_member))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_lines_of_getent_are_parsed() {
        let user = parse_user(r"STUDIO\alice:*:70001:70000:Art: props:/home/alice:/bin/sh").unwrap();
        assert_eq!((user.name(), user.uid(), user.primary_group_id()), (r"STUDIO\alice".as_ref(), 70001, 70000));
        assert_eq!((user.home_dir(), user.shell()), ("/home/alice".as_ref(), "/bin/sh".as_ref()));
        assert_eq!(parse_group("artists:*:70000:alice,bob").unwrap().members(), ["alice", "bob"]);
        assert!(parse_group("artists:*:70000:").unwrap().members().is_empty());
        assert!(parse_user("alice:*:x:1::/:").is_none() && parse_user("alice:*:1:1").is_none());
    }

    #[test]
    fn a_number_or_an_option_is_no_name() {
        assert_eq!(["0", "+0", " 0", "-s", "0day"].map(as_name), [None, None, None, None, Some("0day")]);
    }
}
