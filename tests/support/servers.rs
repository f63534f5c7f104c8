//! With `TEST_POSTGRES_URL` and `TEST_REDIS_URL` set, as `suites/real` does for the tests of the store
//! and the meters, every gateway uses those servers, in a database of its own.

use std::env;

use serde_yaml::Value;
use sqlx::{AssertSqlSafe, Connection, PgConnection};

use super::Sandbox;

impl Sandbox {
    pub(super) fn write_config(&self, config: &[u8]) {
        let Ok(server) = env::var("TEST_POSTGRES_URL") else {
            return self.write("config.yaml", config);
        };
        if !self.path("database").exists() {
            self.write("database", create_database(&server));
        }
        let mut config: Value = serde_yaml::from_slice(config).unwrap();
        config["store"]["url"] = format!("{server}/{}", self.read("database")).into();
        if config["store"]["master_key"].is_null() {
            config["store"]["master_key"] = "ab".repeat(32).into();
        }
        config["cluster"]["redis_url"] = env::var("TEST_REDIS_URL").unwrap().into();
        self.write("config.yaml", serde_yaml::to_string(&config).unwrap());
    }
}

fn create_database(server: &str) -> String {
    let name = format!("test_{:x}", rand::random::<u64>());
    let creating = async {
        let mut connection = PgConnection::connect(&format!("{server}/postgres")).await?;
        sqlx::raw_sql(AssertSqlSafe(format!("CREATE DATABASE {name}")))
            .execute(&mut connection)
            .await
    };
    let mut runtime = tokio::runtime::Builder::new_current_thread();
    runtime
        .enable_all()
        .build()
        .unwrap()
        .block_on(creating)
        .unwrap();
    name
}
