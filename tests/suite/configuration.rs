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
        ("[repo \"game\"]\nwirte = alice", 4, "repo.wirte: unknown key; did you mean write?"),
        ("[repos \"game\"]", 3, "unknown section [repos 'game']; did you mean [repo]?"),
        ("minfree = 1g", 3, "did you mean minFree, in [storage]?"),
        ("[storage]\nmax_object_size = 1g", 4, "did you mean maxObjectSize?"),
        ("[repo art/*]", 3, "put the name in double quotes, as in [repo \"NAME\"]"),
        ("[repo \u{201c}game\u{201d}]", 3, "curly quotes"),
        ("[repo \"game\"]\nread = \u{201c}bob\u{201d}", 4, "curly quotes"),
        ("audit = logs\\audit", 3, "write \\\\ for one backslash"),
        ("[http]\ntokenLifetime = 1 month", 4, "write days"),
        ("[repo]\nread = alice", 3, "needs a name"),
        ("[repo \"game\"\nread = alice", 3, "expected [section]"),
        ("[repo \"game\"]\nread = \"alice", 4, "quote"),
        ("[repo \"game\"]\nread alice", 4, "key = value"),
        ("[repo \"game\"]\nread = @artsts", 4, "no [group] named 'artsts'"),
        ("[repo \"game\"]\nread = bob:main", 4, "only write"),
        ("[repo \"game\"]\nwrite = bob:", 4, "not a ref"),
        ("[repo \"game\"]\nwrite = bob:refs/heads/*", 4, "not a ref"),
        ("# one\\\n\n[storage]\nminFree = 1\\\nk\nfsync = ture", 8, "not true or false"),
        ("[storage]\nminFree = 1,5g", 4, "not a size"),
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
}

#[test]
fn bytes_that_are_not_utf8_are_refused_only_outside_comments() {
    let host = Host::new();
    write(host.config_file(), b"# caf\xe9\n[host] ; \x93a\x94\n\xa0root = ~/repos # \xe9\n");
    assert_eq!(host.admin("repo list").ok().out, "game\n");
    for line in [&b"root = caf\xe9"[..], b"[repo \"caf\xe9\"]", b"r\xe9ot = a"] {
        write(host.config_file(), [b"[host]\n", line].concat());
        host.transfer("upload").fails().says("line 2:").says("not UTF-8");
    }
}

#[test]
fn no_break_spaces_are_spaces_except_inside_a_value() {
    let host = Host::new();
    host.init("my\u{a0}repos/art.git", &[]);
    let text = "[host]\n__root_=_~/my_repos\n_# why\n[repo_\"art\"]_\n\t_read _= _bob_# why\n_\n";
    write(host.config_file(), text.replace('_', "\u{a0}"));
    host.command("git-lfs-shell").args(["--user", "bob"]).ok().says("read   art\n");
}

#[test]
fn a_syntax_error_never_repeats_its_line() {
    let host = Host::new();
    for line in ["aws_hidden = hidden", "audit = hid\\den", "[repo hidden]", "audit = \"hidden\u{201d}", "hidden/+="] {
        host.configure(line);
        host.transfer("upload").fails().says("line 3:").lacks("hid");
    }
}

#[test]
fn a_flag_never_takes_a_month_for_a_minute() {
    let host = Host::with("[http]\nurl = http://127.0.0.1");
    host.upload().lock("a").is(201);
    for command in ["locks release game --older-than", "gc game --grace", "token bob game upload --lifetime"] {
        host.admin(command).arg("1M").fails().says("ambiguous").says("30d");
        host.admin(command).arg("1mo").fails().says("write days");
        host.admin(command).arg("2 weeks").run().lacks("invalid value");
    }
    assert_eq!(host.download().paths(9), ["a"]);
}
