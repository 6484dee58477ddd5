/// What a handler's transaction sees of one tenant: its schema, its role, or the settings that row
/// security reads. All of it ends with that tenant's event.
///
/// Names and values are taken as they are, never as SQL. PostgreSQL has all three, MySQL only settings,
/// and SQLite none.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[must_use]
pub struct TenantScope {
    pub(crate) parts: Vec<ScopePart>,
}

/// One thing that a scope sets.
#[derive(Clone, Debug, PartialEq, Eq)]
#[allow(missing_docs)]
pub enum ScopePart {
    Schema(String),
    Role(String),
    Setting { name: String, value: String },
}

impl TenantScope {
    /// A scope that changes nothing.
    pub fn new() -> Self {
        Self::default()
    }

    /// Adds a schema to the search path, which then has only those given here. Add `public` last if
    /// handlers need it.
    pub fn schema(mut self, name: impl AsRef<str>) -> Self {
        self.parts.push(ScopePart::Schema(name.as_ref().to_owned()));
        self
    }

    /// Runs the handler as this role.
    pub fn role(mut self, name: impl AsRef<str>) -> Self {
        self.parts.push(ScopePart::Role(name.as_ref().to_owned()));
        self
    }

    /// Sets what `current_setting(name)` gives on PostgreSQL, or the variable `@name` on MySQL.
    pub fn setting(mut self, name: &str, value: impl AsRef<str>) -> Self {
        self.parts
            .push(ScopePart::Setting { name: name.to_owned(), value: value.as_ref().to_owned() });
        self
    }
}
