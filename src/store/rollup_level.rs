//! The roll-ups that a request counts in. Their names are part of the store's format.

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
    /// Not by key, alias or user, so that a chart costs the same for any number of them.
    OrganizationHour,
    OrganizationDay,
    /// By key alone, and indexed by cost.
    KeyMonth,
}

/// What tells the rows of one grain apart: the start, the key or organization, and the provider,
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

    pub fn row_of(self, group: &RollupKey) -> RowKey<'_> {
        let start = match self {
            Self::Hour | Self::OrganizationHour => group.hour,
            Self::Day | Self::OrganizationDay => Period::Day.start(group.hour),
            Self::KeyMonth => Period::Month.start(group.hour),
            Self::Total => UnixMicros(0),
        };
        let [alias, user] = [&group.aliases, &group.user].map(|it| it.as_deref().unwrap_or(""));
        let (provider, model) = (&*group.provider, &*group.model);
        match self {
            Self::KeyMonth => (start, group.key, [""; 4]),
            _ if self.is_by_key() => (start, group.key, [provider, model, alias, user]),
            _ => (start, group.organization, [provider, model, "", ""]),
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
