//! The manual says what the programs do.

use std::fs;
use std::path::PathBuf;

use crate::support::*;

fn pages() -> Vec<PathBuf> {
    [files(project("docs")), vec![project("README.md")]].concat()
}

#[test]
fn every_link_leads_somewhere_and_the_readme_lists_every_page() {
    for page in pages() {
        for link in read(&page).split("](").skip(1).map(|rest| rest.split(')').next().unwrap()) {
            let (file, anchor) = link.split_once('#').unwrap_or((link, ""));
            let target = if file.is_empty() { page.clone() } else { page.with_file_name(file) };
            let is_heading = |line: &str| {
                let words = line.trim_start_matches('#').trim_start().to_lowercase().replace(' ', "-");
                words.replace(|c: char| c != '-' && !c.is_alphanumeric(), "") == anchor
            };
            assert!(
                target.exists() && (anchor.is_empty() || read(&target).lines().any(is_heading)),
                "{link} in {}",
                page.display()
            );
        }
    }
    for page in files(project("docs")) {
        read(project("README.md")).says(&format!("(docs/{})", page.file_name().unwrap().display()));
    }
}

#[test]
fn every_key_is_documented_and_every_example_is_valid() {
    let documented =
        read(project("docs/configuration.md")).to_lowercase().replace(".name.", ".").replace(".pattern.", ".");
    let source = read(project("src/config/read.rs"));
    let keys: Vec<_> = source
        .lines()
        .filter_map(|line| line.trim().strip_prefix("(\"")?.split_once("\") ")?.0.split_once("\", \""))
        .collect();
    assert!(keys.len() > 20);
    for (section, key) in keys.into_iter().filter(|(section, _)| *section != "repo") {
        assert!(documented.contains(&format!("`{section}.{key}`")), "docs/configuration.md lacks {section}.{key}");
    }
    let host = Host::new();
    for example in
        pages().iter().flat_map(|page| read(page).split("```ini\n").skip(1).map(str::to_owned).collect::<Vec<_>>())
    {
        write(host.config_file(), example.split("```").next().unwrap());
        host.admin("user list").ok();
    }
}

/// systemd refuses to start a unit that lists a missing path without a `-`, and a drop-in only adds to the list.
#[test]
fn the_systemd_unit_requires_no_directory_that_a_host_may_lack() {
    let unit = read(project("contrib/systemd/git-lfs-host.service"));
    let settings = unit.lines().filter(|line| !line.starts_with('#')).filter_map(|line| line.split_once('='));
    let words = settings.flat_map(|(_, value)| value.split(' '));
    assert_eq!(words.filter(|word| word.contains('/')).collect::<Vec<_>>(), ["-/srv/git"]);
}

#[test]
fn each_program_names_its_version_and_its_commit() {
    let host = Host::new();
    let head = host.command("git").current_dir(project("")).args(["-c", "safe.directory=*", "rev-parse", "HEAD"]).ok();
    for program in ["transfer", "authenticate", "shell", "host", "sync"].map(|name| format!("git-lfs-{name}")) {
        let line = host.command(&program).arg("--version").ok().out.replace("-dirty", "");
        assert_eq!(line, format!("{program} {} ({:.12})\n", env!("CARGO_PKG_VERSION"), head.out));
    }
}

#[test]
fn git_finds_the_generated_manual_page() {
    let host = Host::new();
    host.admin("manual share").ok();
    host.command("git")
        .args(["lfs-host", "--help"])
        .env("MANPATH", host.home.join("share/man"))
        .ok()
        .says("Set up, serve");
}

#[test]
fn bash_completes_subcommands_and_their_flags() {
    let host = Host::new();
    host.admin("manual share").ok();
    let script = r#"source "share/bash-completion/completions/$0"
        COMP_WORDS=("$0" "$@") COMP_CWORD=$#
        "$(complete -p "$0" | sed -E 's/.*-F ([^ ]+).*/\1/')" "$0" "${COMP_WORDS[-1]}" "${COMP_WORDS[-2]}"
        echo "${COMPREPLY[@]}""#;
    for (typed, completed) in [
        ("git-lfs-host doc", "doctor"),
        ("git-lfs-host repo cre", "create"),
        ("git-lfs-host fsck --rep", "--repair"),
        ("git-lfs-host authorized-keys --ins", "--install"),
        ("git-lfs-sync cache --cl", "--clear"),
    ] {
        assert_eq!(host.command("bash").args(["-c", script]).args(typed.split(' ')).ok().out.trim_end(), completed);
    }
}

/// A command in a `console` block, and the output that the page shows for it.
struct Step {
    who: String,
    command: String,
    shown: String,
}

/// The commands of a page, each of which follows a prompt such as `root# ` or `alice$ `.
fn steps(page: &str) -> Vec<Step> {
    let mut steps: Vec<Step> = Vec::new();
    for block in read(project(page)).split("```console\n").skip(1) {
        for line in block.lines().take_while(|line| *line != "```") {
            let (prompt, command) = line.split_once(' ').unwrap_or_default();
            if ["root#", "alice$", "bob$"].contains(&prompt) {
                let who = prompt.trim_end_matches(['#', '$']);
                steps.push(Step { who: who.to_owned(), command: command.to_owned(), shown: String::new() });
            } else {
                steps.last_mut().unwrap().shown += &format!("{line}\n");
            }
        }
    }
    steps
}

/// Puts the test's own paths, account and host name in place of the examples in the guide.
fn localized(host: &Host, text: &str) -> String {
    text.replace("/usr/local/bin", bin().to_str().unwrap())
        .replace("/srv/git", host.root.to_str().unwrap())
        .replace("/etc/git-lfs-host/config", host.config_file().to_str().unwrap())
        .replace("/etc/ssh/sshd_config", "sshd_block")
        .replace("/etc/cron.d/git-lfs-host", "cron_line")
        .replace("-o git -m 700", "-m 700")
        .replace("/backup/git", host.backup_dir().to_str().unwrap())
        .replace("ssh -T", "ssh -F ~/ssh_config -T")
        .replace("git@git.example.com", "server")
        .replace("git.example.com", "server")
}

/// Starts a throwaway sshd with the block that `init` printed, where the guide reloads the machine's own.
fn sshd_with_printed_block(host: &Host) -> Daemon {
    let block = read(host.home.join("sshd_block")).replace("User git\n", &format!("User {}\n", account()));
    // sshd wants this command to belong to root, which a build does not.
    host.sshd(&block.replace("AuthorizedKeysCommand ", "AuthorizedKeysCommand /usr/bin/env "))
}

/// Runs a command of the administrator, which must print exactly what the guide shows.
fn run_on_server(host: &Host, step: &Step) {
    let mut command = localized(host, &step.command);
    if command.ends_with("doctor") {
        command += " --sshd-config ../sshd_config";
    }
    let printed = host.sh(&command).env("LFS_HOST_CONFIG", host.config_file()).ok().out;
    let with_example_account = |text: &str| {
        ["account", "User", "leaves"]
            .iter()
            .fold(text.to_owned(), |text, word| text.replace(&format!("{word} {}", account()), &format!("{word} git")))
    };
    assert_eq!(with_example_account(&printed), localized(host, &step.shown), "{command}");
}

/// Runs a command of a user, which must print the lines that the guide shows, apart from progress.
fn run_on_client(host: &Host, person: &mut Person, step: &Step) {
    if let Some(directory) = step.command.strip_prefix("cd ") {
        person.work.push(directory);
        return;
    }
    let ran = person.command("sh").args(["-ec", &localized(host, &step.command)]).ok();
    for line in step.shown.lines().filter(|line| *line != "..." && !line.starts_with("Uploading")) {
        ran.says(&localized(host, line));
    }
}

#[test]
fn getting_started_leads_to_a_first_push_and_shows_the_real_output() {
    let host = Host::new();
    fs::remove_dir_all(&host.repo).unwrap();
    let [mut alice, mut bob] = ["alice", "bob"].map(|name| {
        let person = Person::new(&host, name);
        fs::copy(person.key_file(), host.home.join(format!("{name}.pub"))).unwrap();
        person
    });
    let hero = bytes(1, 24 << 20);
    write(alice.home.join("hero.psd"), &hero);

    let mut sshd = None;
    for step in steps("docs/getting-started.md") {
        match step.who.as_str() {
            "alice" => run_on_client(&host, &mut alice, &step),
            "bob" => run_on_client(&host, &mut bob, &step),
            // The account that runs the tests stands in for the new one.
            _ if step.command.starts_with("useradd") => {}
            _ if step.command.contains("systemctl reload") => {
                let started = sshd.insert(sshd_with_printed_block(&host));
                (alice, bob) = (alice.via(started), bob.via(started));
            }
            _ => run_on_server(&host, &step),
        }
    }
    bob.has("hero.psd", &hero);
    alice.git("lfs lock hero.psd").fails().says("'hero.psd' is locked by bob");

    let cron_line = read(host.home.join("cron_line"));
    assert_eq!(host.sh(cron_line.strip_prefix("30 3 * * * git ").unwrap()).ok().text(), "");
    assert_eq!(host.with_backup("backup DIR --list").ok().out.lines().count(), 2);
}

#[test]
fn the_command_reference_lists_every_subcommand() {
    let reference = read(project("docs/commands.md"));
    let host = Host::new();
    let subcommands = |parent: &str| -> Vec<String> {
        let help = host.admin(&format!("{parent} -h")).ok().out;
        let listed = help.lines().skip_while(|line| *line != "Commands:").skip(1);
        let names = listed.map_while(|line| line.split_whitespace().next());
        names.filter(|name| *name != "help").map(str::to_owned).collect()
    };
    let commands = subcommands("");
    assert!(commands.len() > 10);
    for command in commands {
        reference.says(&format!("| `{command}"));
        for subcommand in subcommands(&command) {
            reference.says(&format!("`{command} {subcommand}"));
        }
    }
}
