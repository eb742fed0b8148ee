//! Stands in for the keys of a repository in a build without S3. It has no values, so no call ever reaches its methods.

use std::collections::HashSet;

use super::error::{Error, Result};
use crate::config::Config;
use crate::object::Oid;
use crate::repo::Repo;

pub enum Keys {}

impl Keys {
    pub fn of(config: &Config, _: &Repo) -> Result<Option<Self>> {
        if config.storage.url.is_some() { Err(Error::built_without_s3()) } else { Ok(None) }
    }

    pub fn url(&self) -> &str {
        match *self {}
    }

    pub fn exist(&self) -> Result<bool> {
        match *self {}
    }

    pub fn are_active(&self) -> Result<bool> {
        match *self {}
    }

    pub fn take_back(&self, _: &Self) -> Result<()> {
        match *self {}
    }

    pub fn fork(&self, _: &Self, _: &HashSet<Oid>) -> Result<()> {
        match *self {}
    }

    pub fn hand_over(&self, _: &Self, _: &str) -> Result<()> {
        match *self {}
    }

    pub fn delete_if_moved(&self) -> Result<()> {
        match *self {}
    }

    pub fn delete(&self) -> Result<()> {
        match *self {}
    }
}
