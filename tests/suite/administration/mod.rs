//! Administration after the first day: people, rules, tokens and whole repositories.

mod audit;
mod import;
mod keys;
mod mirrors;
mod overview;
mod recipes;
mod repositories;
mod revocation;
mod rules;
mod targets;
mod upgrades;

use crate::support::*;

const AUDIT: &str = "audit = ~/audit.jsonl";

impl Host {
    fn add_user(&self, name: &str) -> Person {
        let person = Person::new(self, name);
        self.admin("user add").arg(name).arg(person.key_file()).ok();
        person
    }

    fn role(&self, user: &str, repo: &str) -> String {
        self.admin(&format!("access {user} {repo} --json")).ok().json()["role"].as_str().unwrap().to_owned()
    }

    fn open(&self, repo: &str, operation: &str) -> Wire {
        Wire::open(&mut self.transfer_at(repo, operation))
    }

    /// What the audit log has recorded as done.
    fn changes(&self) -> Vec<String> {
        let done = self.audit().into_iter().filter(|line| line["result"] == "ok");
        done.map(|line| line["what"].as_str().unwrap().to_owned()).collect()
    }
}

fn fingerprint(person: &Person) -> String {
    person.command("ssh-keygen").arg("-lf").arg(person.key_file()).ok().out.split(' ').nth(1).unwrap().to_owned()
}
