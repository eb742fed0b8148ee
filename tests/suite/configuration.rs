//! Finding and reading the configuration file.

use crate::support::*;

#[test]
fn the_flag_comes_before_the_variable_and_that_before_the_home_folder() {
    let host = Host::with("[user \"home\"]");
    write(host.home.join("variable"), "[user \"variable\"]");
    write(host.home.join("flag"), "[user \"flag\"]");
    assert_eq!(host.admin("user list").ok().out.trim(), "home");
    assert_eq!(host.admin("user list").env("LFS_HOST_CONFIG", "variable").ok().out.trim(), "variable");
    assert_eq!(host.admin("--config flag user list").env("LFS_HOST_CONFIG", "variable").ok().out.trim(), "flag");
}

#[test]
fn a_file_that_should_be_there_and_is_not_stops_the_program() {
    let host = Host::with("");
    host.transfer("upload").env("LFS_HOST_CONFIG", "absent").fails().says("absent").says("No such file");
    host.transfer("upload").env("LFS_HOST_CONFIG", "").fails().says("empty");
    std::fs::remove_file(host.config_file()).unwrap();
    std::os::unix::fs::symlink("gone", host.config_file()).unwrap();
    host.transfer("upload").fails().says("cannot read");
}

#[test]
fn a_typing_error_lets_nobody_in_and_names_the_file_the_line_and_the_cause() {
    let host = Host::new();
    for (text, line, cause) in [
        ("[repo \"game\"]\nwirte = alice", 4, "repo.wirte: unknown key"),
        ("[repos \"game\"]", 3, "unknown section"),
        ("[repo]\nread = alice", 3, "needs a name"),
        ("[repo \"game\"\nread = alice", 3, "expected [section]"),
        ("[repo \"game\"]\nread = \"alice", 4, "quote"),
        ("[repo \"game\"]\nread alice", 4, "key = value"),
        ("[repo \"game\"]\nread = @artsts", 4, "no [group] named 'artsts'"),
        ("[repo \"game\"]\nread = bob:main", 4, "only write"),
        ("[repo \"game\"]\nwrite = bob:", 4, "not a ref"),
        ("[repo \"game\"]\nwrite = bob:refs/heads/*", 4, "not a ref"),
        ("# one\\\n\n[storage]\nminFree = 1\\\nk\nfsync = ture", 8, "not true or false"),
        ("[storage]\nminFree = 1.5g", 4, "not a size"),
        ("[http]\ntokenLifetime = 10", 4, "not a duration"),
        ("[http]\nurl = lfs.example.com", 4, "expected a URL"),
        ("[include]\npath = other", 3, "unknown section"),
        ("[user \"a b\"]", 3, "not a name"),
        ("[user \"a\"]\nkey = ssh-ed25519 AAAA", 4, "not a whole SSH public key"),
        ("[repo \"game\"]\nwrite = bob;main", 4, ": before a ref"),
        ("[repo \"game\"]\nwrite = bob:refs/", 4, "not a ref"),
        ("audit = log\\\n[repo \"game\"]", 3, "backslash"),
        ("root =", 3, "needs a value"),
    ] {
        host.configure(text);
        let place = format!("{}, line {line}:", host.config_file().display());
        for program in ["git-lfs-transfer", "git-lfs-authenticate"] {
            assert_eq!(host.command(program).args(["game", "download"]).fails().says(&place).says(cause).out, "");
        }
        host.command("git-lfs-shell").args(["-c", "git-upload-pack 'game'"]).fails().says(&place);
    }
}

/// The ways in which editors and PowerShell save one text.
pub fn encodings(text: &str) -> Vec<Vec<u8>> {
    let crlf = text.replace('\n', "\r\n");
    let utf16 = |text: &str, order: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(order).collect();
    vec![
        text.into(),
        text.trim_end().into(),
        format!("\u{feff}{text}").into(),
        text.replace('\n', "\r").into(),
        utf16(&format!("\u{feff}{crlf}"), u16::to_le_bytes),
        utf16(&format!("\u{feff}{text}"), u16::to_be_bytes),
        utf16(text, u16::to_le_bytes),
        crlf.into(),
    ]
}

#[test]
fn a_file_means_the_same_however_it_was_saved() {
    let host = Host::new();
    let text = "# caf\u{e9}\n[HOST]\nRoot = ~/repos ; note\n[Repo \"game\"]\n\tWRITE = zo\u{eb}:\"main\"\n";
    for saved in encodings(text) {
        write(host.config_file(), saved);
        host.command("git-lfs-shell").args(["--user", "zo\u{eb}"]).ok().says("write  game (only refs/heads/main)\n");
        host.command("git-lfs-shell").args(["--user", "bob"]).ok().says("no repository");
    }
    write(host.config_file(), b"[host]\n# caf\xe9\n");
    host.transfer("upload").fails().says("line 2 is not UTF-8");
}
