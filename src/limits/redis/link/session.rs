//! One connection, with the script loaded.

use std::sync::Arc;

use redis::aio::MultiplexedConnection;
use redis::{AsyncConnectionConfig, ErrorKind, RedisError, RedisResult};
use serde::Deserialize;
use serde_json::Value;
use uuid::Uuid;

use super::{Call, Shared};
use crate::types::UnixMicros;

const SCRIPT: &str = concat!(
    include_str!("../script/1_common.lua"),
    include_str!("../script/2_claims.lua"),
    include_str!("../script/3_rebuilding.lua"),
    include_str!("../script/4_nodes.lua"),
);

#[derive(Clone)]
pub struct Session {
    connection: MultiplexedConnection,
    script: Arc<str>,
    pub epoch: Arc<str>,
}

#[derive(Deserialize)]
pub struct Reply(
    pub Value,
    pub Vec<(String, u64, usize)>,
    pub Vec<(Uuid, UnixMicros, u64, UnixMicros)>,
);

impl Session {
    pub async fn open(shared: &Shared) -> RedisResult<Self> {
        let patience = Some(shared.settings.timeout);
        let config = AsyncConnectionConfig::new()
            .set_connection_timeout(patience)
            .set_response_timeout(patience);
        let mut connection = shared
            .settings
            .client()?
            .get_multiplexed_async_connection_with_config(&config)
            .await?;
        let script: String = redis::cmd("SCRIPT")
            .arg("LOAD")
            .arg(SCRIPT)
            .query_async(&mut connection)
            .await?;
        Ok(Self {
            connection,
            script: script.into(),
            epoch: "".into(),
        })
    }

    /// A reply is `None` if this node's epoch or lease has ended, and then nothing was done.
    pub async fn run(
        mut self,
        shared: &Shared,
        calls: Vec<Call>,
    ) -> RedisResult<Vec<(Call, Option<Reply>)>> {
        let (mut pipeline, node) = (redis::pipe(), shared.node.to_string());
        for call in &calls {
            let arguments = [
                call.operation,
                &shared.prefix,
                &node,
                &self.epoch,
                &call.input,
            ];
            pipeline
                .cmd("EVALSHA")
                .arg(&*self.script)
                .arg(0)
                .arg(&arguments);
        }
        let replies = self
            .connection
            .send_packed_commands(&pipeline, 0, calls.len())
            .await?;
        let read = |(call, reply): (Call, redis::Value)| {
            let reply = serde_json::from_value(as_json(reply.extract_error()?));
            Ok((
                call,
                reply.map_err(|_| {
                    RedisError::from((ErrorKind::Parse, "its answer makes no sense"))
                })?,
            ))
        };
        calls.into_iter().zip(replies).map(read).collect()
    }

    pub async fn one(&self, shared: &Shared, call: Call) -> RedisResult<Value> {
        let reply = self
            .clone()
            .run(shared, vec![call])
            .await?
            .pop()
            .and_then(|(_, reply)| reply);
        Ok(reply.map(|Reply(result, ..)| result).unwrap_or_default())
    }
}

/// A script's answer has only these kinds.
fn as_json(value: redis::Value) -> Value {
    match value {
        redis::Value::Int(number) => number.into(),
        redis::Value::BulkString(text) => String::from_utf8_lossy(&text).into(),
        redis::Value::Array(items) => items.into_iter().map(as_json).collect(),
        _ => Value::Null,
    }
}
