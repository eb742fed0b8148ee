//! Hosts whose store is in the Ceph that `contrib/test` starts, and a look into either kind of store from outside.

use super::{Host, Run, chmod, files, read, write};

pub fn credentials() -> String {
    read(
        std::env::var_os("TEST_S3_CREDENTIALS")
            .expect("this test needs Ceph; run contrib/test, which starts it, or contrib/test --quick"),
    )
}

pub fn credential(name: &str) -> String {
    credentials().lines().find_map(|line| line.strip_prefix(&format!("{name}="))).unwrap().to_owned()
}

/// A host with its store on disk, and then one with its store in S3. `contrib/test --quick` leaves the second out.
pub fn both_stores(config: &str) -> impl Iterator<Item = Host> {
    let count = if std::env::var_os("TEST_DISK_ONLY").is_some() { 1 } else { 2 };
    [Host::with, Host::on_s3].into_iter().take(count).map(|new| new(config))
}

impl Host {
    pub fn on_s3(config: &str) -> Self {
        Self::new().moved_to(Some(&format!("test/{}", fastrand::u64(..))), config)
    }

    /// Another host, with its own copy of the repository, on the same bucket and prefix.
    pub fn twin(&self, config: &str) -> Self {
        Self::new().moved_to(self.prefix.as_deref(), config)
    }

    /// Changes only the configuration.
    pub fn moved_to(mut self, prefix: Option<&str>, config: &str) -> Self {
        self.prefix = prefix.map(str::to_owned);
        self.set_credentials(&credentials());
        self.configure(config);
        self
    }

    pub fn set_credentials(&self, text: &str) {
        write(self.home.join("credentials"), text);
        chmod(self.home.join("credentials"), 0o600);
    }

    fn curl(&self, route: &str, options: &[&str]) -> String {
        let user = format!("{}:{}", credential("AWS_ACCESS_KEY_ID"), credential("AWS_SECRET_ACCESS_KEY"));
        let mut curl = self.command("curl");
        curl.args([
            "-fsS",
            "--aws-sigv4",
            "aws:amz:us-east-1:s3",
            "-u",
            &user,
            "-H",
            "x-amz-content-sha256: UNSIGNED-PAYLOAD",
        ]);
        curl.args(options).arg(format!("{}/lfs{route}", credential("AWS_ENDPOINT"))).ok().out
    }

    fn keys(&self, query: &str, prefix: &str) -> Vec<String> {
        let listing = self.curl(&query.replace("PREFIX", &prefix.replace('/', "%2F")), &[]);
        listing.split("<Key>").skip(1).map(|rest| rest.split('<').next().unwrap().to_owned()).collect()
    }

    pub fn keys_below(&self, prefix: &str) -> Vec<String> {
        self.keys("?list-type=2&prefix=PREFIX", prefix)
    }

    /// Puts a file into the store behind the program's back. The path starts where `objects` lies.
    pub fn plant(&self, path: &str, bytes: &[u8]) {
        let Some(prefix) = &self.prefix else { return write(self.repo.join("lfs").join(path), bytes) };
        write(self.scratch("planted"), bytes);
        self.curl(&format!("/{prefix}/game.git/{path}"), &["-T", self.scratch("planted").to_str().unwrap()]);
    }

    pub fn fetch(&self, path: &str) -> String {
        match &self.prefix {
            Some(prefix) => self.curl(&format!("/{prefix}/game.git/{path}"), &[]),
            None => read(self.repo.join("lfs").join(path)),
        }
    }

    pub fn stored(&self, folder: &str) -> Vec<String> {
        match &self.prefix {
            Some(prefix) => self.keys_below(&format!("{prefix}/game.git/{folder}")),
            None => files(self.repo.join("lfs").join(folder)).iter().map(|file| file.display().to_string()).collect(),
        }
    }

    /// How many uploads have been begun and neither finished nor cleared away.
    pub fn unfinished(&self) -> usize {
        self.prefix
            .as_ref()
            .map_or(self.uploads().len(), |prefix| self.keys("?prefix=PREFIX&uploads=", &format!("{prefix}/")).len())
    }
}
