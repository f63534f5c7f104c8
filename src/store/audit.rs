//! The audit log: who changed what, and when. It has the names of fields, and never their values.

use serde::Serialize;
use sqlx::sqlite::SqliteRow;
use sqlx::{AssertSqlSafe, Row, SqliteConnection};
use utoipa::ToSchema;
use uuid::Uuid;

use super::{Entity, Store};
use crate::moment::Moment;
use crate::tenancy::AdminToken;

#[derive(Clone, Copy)]
pub enum Action {
    Create,
    Update,
    Delete,
    Test,
    Rotate,
}

impl Action {
    fn name(self) -> &'static str {
        match self {
            Self::Create => "create",
            Self::Update => "update",
            Self::Delete => "delete",
            Self::Test => "test",
            Self::Rotate => "rotate",
        }
    }
}

pub struct Authorship<'a> {
    pub actor: &'a AdminToken,
    pub action: Action,
    /// Those that the request gave.
    pub fields: Vec<&'a str>,
}

#[derive(Serialize, ToSchema)]
#[serde(rename_all = "camelCase")]
pub struct AuditEntry {
    id: String,
    #[schema(format = DateTime)]
    created_at: String,
    /// The name of the token that made the change.
    actor: String,
    action: String,
    resource_type: String,
    resource_id: String,
    resource_name: String,
    organization_id: Option<String>,
    fields: Vec<String>,
}

pub struct AuditQuery<'a> {
    /// `None` is every entry.
    pub organization: Option<Uuid>,
    /// In lower case.
    pub search: &'a str,
    pub sort_column: &'static str,
    pub is_descending: bool,
    pub limit: usize,
    pub offset: usize,
}

impl AuditQuery<'_> {
    /// The fields that entries can be sorted by, with their columns.
    pub const SORTS: [(&'static str, &'static str); 5] = [
        ("createdAt", "created_at"),
        ("actor", "actor"),
        ("action", "action"),
        ("resourceType", "resource_type"),
        ("resourceName", "folded_name"),
    ];
}

pub(super) async fn append<T: Entity>(
    transaction: &mut SqliteConnection,
    record: &T,
    authorship: &Authorship<'_>,
) -> sqlx::Result<()> {
    sqlx::query(
        "INSERT INTO audit_log (id, created_at, organization_id, actor, action, resource_type,
                                resource_id, resource_name, folded_name, fields)
         VALUES ($1, $2, $3, $4, $5, $6, $7, $8, $9, $10)",
    )
    .bind(Uuid::new_v4().to_string())
    .bind(Moment::now().0)
    .bind(record.owner().map(|id| id.to_string()))
    .bind(&authorship.actor.name)
    .bind(authorship.action.name())
    .bind(T::NOUN)
    .bind(record.public_id())
    .bind(record.name())
    // SQLite's own `lower` knows only ASCII.
    .bind(record.name().to_lowercase())
    .bind(authorship.fields.join(" "))
    .execute(transaction)
    .await
    .map(drop)
}

impl Store {
    /// A page of entries, and how many there are in all.
    pub async fn audit(&self, query: &AuditQuery<'_>) -> sqlx::Result<(Vec<AuditEntry>, usize)> {
        const MATCHING: &str = "FROM audit_log
            WHERE ($1 = '' OR organization_id = $1) AND folded_name LIKE $2 ESCAPE '!'";
        let organization = query
            .organization
            .map(|id| id.to_string())
            .unwrap_or_default();
        let literal = query
            .search
            .replace('!', "!!")
            .replace('%', "!%")
            .replace('_', "!_");
        let pattern = format!("%{literal}%");
        let direction = if query.is_descending { "DESC" } else { "ASC" };
        let page = format!(
            "SELECT * {MATCHING} ORDER BY {} {direction}, created_at {direction} LIMIT $3 OFFSET $4",
            query.sort_column
        );
        let entries = sqlx::query(AssertSqlSafe(page))
            .bind(&organization)
            .bind(&pattern)
            .bind(query.limit as i64)
            .bind(i64::try_from(query.offset).unwrap_or(i64::MAX))
            .try_map(entry)
            .fetch_all(&self.pool)
            .await?;
        let total: i64 = sqlx::query_scalar(AssertSqlSafe(format!("SELECT COUNT(*) {MATCHING}")))
            .bind(&organization)
            .bind(&pattern)
            .fetch_one(&self.pool)
            .await?;
        Ok((entries, total as usize))
    }
}

fn entry(row: SqliteRow) -> sqlx::Result<AuditEntry> {
    let fields: &str = row.try_get("fields")?;
    Ok(AuditEntry {
        id: row.try_get("id")?,
        created_at: Moment(row.try_get("created_at")?).to_string(),
        actor: row.try_get("actor")?,
        action: row.try_get("action")?,
        resource_type: row.try_get("resource_type")?,
        resource_id: row.try_get("resource_id")?,
        resource_name: row.try_get("resource_name")?,
        organization_id: row.try_get("organization_id")?,
        fields: fields.split_whitespace().map(str::to_owned).collect(),
    })
}
