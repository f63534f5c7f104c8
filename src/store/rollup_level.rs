//! The levels of detail at which usage is rolled up. Their names are part of the store's format.

use std::fmt;

use uuid::Uuid;

use crate::limits::Period;
use crate::types::UnixMicros;
use crate::usage::RollupKey;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum RollupLevel {
    Hour,
    Day,
    Total,
    /// Not split by key, alias or user, so that a chart's cost does not grow with their number.
    OrganizationHour,
    OrganizationDay,
    /// Split by key only, and indexed by cost.
    KeyMonth,
}

/// Identifies a row within one level: the start time, the key or organization, and the provider,
/// model, alias and user.
pub type RowKey<'a> = (UnixMicros, Uuid, [&'a str; 4]);

impl RollupLevel {
    pub const ALL: [Self; 6] = [
        Self::Hour,
        Self::Day,
        Self::Total,
        Self::OrganizationHour,
        Self::OrganizationDay,
        Self::KeyMonth,
    ];

    pub fn name(self) -> &'static str {
        match self {
            Self::Hour => "hour",
            Self::Day => "day",
            Self::Total => "total",
            Self::OrganizationHour => "organization hour",
            Self::OrganizationDay => "organization day",
            Self::KeyMonth => "key month",
        }
    }

    pub fn row_key(self, rollup: &RollupKey) -> RowKey<'_> {
        let start = match self {
            Self::Hour | Self::OrganizationHour => rollup.hour,
            Self::Day | Self::OrganizationDay => Period::Day.start(rollup.hour),
            Self::KeyMonth => Period::Month.start(rollup.hour),
            Self::Total => UnixMicros(0),
        };
        let [alias, user] = [&rollup.aliases, &rollup.user].map(|it| it.as_deref().unwrap_or(""));
        let (provider, model) = (&*rollup.provider, &*rollup.model);
        match self {
            Self::KeyMonth => (start, rollup.key, [""; 4]),
            _ if self.is_by_key() => (start, rollup.key, [provider, model, alias, user]),
            _ => (start, rollup.organization, [provider, model, "", ""]),
        }
    }

    pub fn is_by_key(self) -> bool {
        !matches!(self, Self::OrganizationHour | Self::OrganizationDay)
    }
}

impl fmt::Display for RollupLevel {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.name())
    }
}
