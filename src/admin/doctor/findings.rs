//! What the checks have found.

use serde::Serialize;

/// The result of one check.
#[derive(Serialize)]
pub struct Finding {
    pub subject: String,
    /// `ok`, `note` for what could not be checked or may be meant, or `fault`.
    pub level: &'static str,
    pub message: String,
    /// Programs know this field by its first name.
    #[serde(rename = "cure")]
    pub fix: Option<String>,
}

/// The results of all checks so far.
#[derive(Default)]
pub struct Findings(pub Vec<Finding>);

impl Findings {
    fn add(&mut self, level: &'static str, subject: &str, message: String, fix: Option<String>) {
        self.0.push(Finding { subject: subject.to_owned(), level, message, fix });
    }

    pub fn fault(&mut self, subject: &str, message: impl Into<String>, fix: impl Into<String>) {
        self.add("fault", subject, message.into(), Some(fix.into()));
    }

    pub fn note(&mut self, subject: &str, message: impl Into<String>, fix: impl Into<String>) {
        self.add("note", subject, message.into(), Some(fix.into()));
    }

    pub fn ok(&mut self, subject: &str, message: impl Into<String>) {
        self.add("ok", subject, message.into(), None);
    }

    /// Says that all is well with a subject of which nothing else was said.
    pub fn close(&mut self, subject: &str, message: impl Into<String>) {
        if !self.0.iter().any(|finding| finding.subject == subject) {
            self.ok(subject, message);
        }
    }
}
