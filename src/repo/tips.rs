//! The LFS objects at the tips of refs, with a number of git processes that does not depend on how many they are.

use std::collections::HashMap;

use anyhow::Result;

use super::git::Git;
use super::id::GitId;
use super::pointer::{self, UnknownKeys};
use super::refs::Ref;
use crate::object::Object;

impl Git {
    /// With the `HEAD` of each work tree, which need not be on any branch.
    pub fn refs_and_head(&self) -> Result<Vec<Ref>> {
        let mut refs = self.refs()?;
        let heads = self.output(&["rev-list", "--no-walk", "--exclude=refs/*", "--all"], "")?;
        for id in heads.lines() {
            refs.push(Ref { name: "HEAD".to_owned(), id: GitId::parse(id)? });
        }
        Ok(refs)
    }

    /// The trees and blobs in `tips` but not in `except`, each with one of its paths. A tip may be any kind of object.
    pub fn contents_of_tips(&self, tips: &[&str], except: &[&str]) -> Result<HashMap<GitId, String>> {
        let mut input = String::new();
        // Given commits, git would walk their history too.
        for (index, (id, kind)) in self.peel(tips.iter().chain(except).copied())?.into_iter().enumerate() {
            let sign = if index < tips.len() { "" } else { "^" };
            let suffix = if kind == "commit" { "^{tree}" } else { "" };
            input += &format!("{sign}{id}{suffix}\n");
        }
        self.parse_lines(&["rev-list", "--objects", "--stdin"], &input, |line| {
            let (id, path) = line.split_once(' ').unwrap_or((line, ""));
            Ok((GitId::parse(id)?, path.to_owned()))
        })
    }

    /// The LFS objects in `tips` but not in `except`, each with one of its paths.
    pub fn objects_at_tips(&self, tips: &[&str], except: &[&str]) -> Result<HashMap<Object, String>> {
        let contents = self.contents_of_tips(tips, except)?;
        let pointers = pointer::select(self, contents.keys().copied(), UnknownKeys::Allowed)?;
        Ok(pointers.into_iter().map(|(blob, object)| (object, contents[&blob.into()].clone())).collect())
    }

    /// The *current* objects: those at the tip of any ref.
    pub fn current_objects(&self) -> Result<HashMap<Object, String>> {
        let refs = self.refs_and_head()?;
        self.objects_at_tips(&refs.iter().map(|found| found.id.as_str()).collect::<Vec<_>>(), &[])
    }
}
