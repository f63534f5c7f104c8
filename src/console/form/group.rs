//! A section of a form, with its rows of fields.

use super::FormField;

#[derive(Default)]
pub struct FieldGroup {
    pub legend: Option<&'static str>,
    pub hint: Option<&'static str>,
    /// The name of the list that a repeated group fills. An error about the whole list is shown on
    /// the group.
    pub list_name: Option<&'static str>,
    pub rows: Vec<Vec<FormField>>,
    pub kind: GroupKind,
    pub error: Option<String>,
}

#[derive(Default, PartialEq)]
pub enum GroupKind {
    #[default]
    Plain,
    /// Starts collapsed, unless it has a value or an error.
    Collapsed,
    /// Previews the models that its globs match.
    ModelPreview,
    /// Each row is an entry of a list. A row whose first field is empty is skipped.
    Repeated,
}

impl FieldGroup {
    /// Puts each field on its own row.
    pub fn from_fields(fields: impl IntoIterator<Item = FormField>) -> Self {
        let rows = fields.into_iter().map(|field| vec![field]).collect();
        Self {
            rows,
            ..Self::default()
        }
    }

    pub fn with_legend(self, legend: &'static str, kind: GroupKind) -> Self {
        Self {
            legend: Some(legend),
            kind,
            ..self
        }
    }

    /// The row that was submitted as entry `index` of the list. The two differ after a skipped row.
    pub(super) fn row_of_entry(&self, index: usize) -> Option<usize> {
        let rows = self.rows.iter().enumerate();
        let mut submitted = rows.filter(|(_, row)| !row[0].value.is_empty());
        submitted.nth(index).map(|(row, _)| row)
    }

    pub(super) fn is_expanded(&self) -> bool {
        let is_set = |it: &FormField| it.error.is_some() || !matches!(&*it.value, "" | "*");
        self.error.is_some() || self.rows.iter().flatten().any(is_set)
    }
}
