//! Objects and folders have names of their own, kept in tables of the same shape.

/// Which of the two a name stands for.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Shelf {
    #[default]
    Objects,
    Folders,
}

impl Shelf {
    pub const ALL: [Self; 2] = [Self::Objects, Self::Folders];

    pub fn noun(self) -> &'static str {
        match self {
            Self::Objects => "object",
            Self::Folders => "folder",
        }
    }

    /// Fills in `{catalog}` and `{lineage}`.
    pub(super) fn sql(self, statement: &str) -> String {
        let (catalog, lineage) = match self {
            Self::Objects => ("catalog", "lineage"),
            Self::Folders => ("folders", "folder_lineage"),
        };
        statement.replace("{catalog}", catalog).replace("{lineage}", lineage)
    }
}

/// This home's name for the object in `column`, for reports. A folder's ends in a slash.
pub(super) fn name_of(column: &str) -> String {
    format!(
        "coalesce((SELECT min(name) FROM catalog WHERE object = {column}),
            (SELECT CAST(min(name) || '/' AS BLOB) FROM folders WHERE object = {column}))"
    )
}
