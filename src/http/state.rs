//! What all requests share.

use std::sync::Arc;

use super::limit::Limit;
use crate::config::Config;

pub struct Server {
    pub config: Arc<Config>,
    pub limit: Limit,
}

impl Server {
    pub fn new(config: Config) -> Self {
        Self { limit: Limit::new(config.http.max_requests_per_user), config: Arc::new(config) }
    }
}
