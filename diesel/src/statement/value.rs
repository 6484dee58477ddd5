use bytes::Bytes;
use ferrybox_core::internal::QueueId;
use ferrybox_core::{EventId, TenantId};
use uuid::Uuid;

/// A bound value. A null keeps its type, which PostgreSQL needs.
#[derive(Clone, Debug)]
#[allow(missing_docs)]
pub enum Value {
    Bool(bool),
    Int(Option<i64>),
    Text(Option<String>),
    Bytes(Bytes),
    Uuid(Option<Uuid>),
    Ints(Vec<Option<i64>>),
    Texts(Vec<Option<String>>),
    Blobs(Vec<Bytes>),
    Uuids(Vec<Option<Uuid>>),
}

macro_rules! values_from {
    ($($source:ty => $one:ident, $many:ident, |$it:ident| $convert:expr;)*) => {$(
        impl From<$source> for Value {
            fn from($it: $source) -> Self {
                Self::$one(Some($convert))
            }
        }

        impl From<Option<$source>> for Value {
            fn from(value: Option<$source>) -> Self {
                Self::$one(value.map(|$it| $convert))
            }
        }

        impl From<Vec<$source>> for Value {
            fn from(values: Vec<$source>) -> Self {
                Self::$many(values.into_iter().map(|$it| Some($convert)).collect())
            }
        }
    )*};
}

values_from! {
    i64 => Int, Ints, |number| number;
    u32 => Int, Ints, |number| i64::from(number).min(i32::MAX.into());
    usize => Int, Ints, |number| i64::try_from(number).unwrap_or(i64::MAX);
    String => Text, Texts, |text| text;
    &str => Text, Texts, |text| text.to_owned();
    &TenantId => Text, Texts, |tenant| tenant.to_string();
    Uuid => Uuid, Uuids, |id| id;
    EventId => Uuid, Uuids, |id| id.as_uuid();
    QueueId => Uuid, Uuids, |queue| queue.0;
}

impl From<bool> for Value {
    fn from(value: bool) -> Self {
        Self::Bool(value)
    }
}

impl From<Bytes> for Value {
    fn from(value: Bytes) -> Self {
        Self::Bytes(value)
    }
}

/// Rows to bind at once. They are kept by column, as PostgreSQL takes them.
#[derive(Clone, Debug, Default)]
pub struct Rows {
    names: Vec<&'static str>,
    columns: Vec<Value>,
    count: usize,
}

impl Rows {
    /// No rows yet, with these column names, joined by `, `.
    pub fn new(names: &'static str) -> Self {
        Self { names: names.split(", ").collect(), ..Self::default() }
    }

    pub(crate) fn and_columns(mut self, names: &'static str) -> Self {
        self.names.extend(names.split(", ").filter(|name| !name.is_empty()));
        self
    }

    /// Adds a row. A column takes the type of its first value; it holds integers, text, bytes or
    /// UUIDs.
    pub fn push(&mut self, row: impl IntoIterator<Item = Value>) {
        for (index, value) in row.into_iter().enumerate() {
            match (self.columns.get_mut(index), value) {
                (Some(Value::Ints(column)), Value::Int(value)) => column.push(value),
                (Some(Value::Texts(column)), Value::Text(value)) => column.push(value),
                (Some(Value::Blobs(column)), Value::Bytes(value)) => column.push(value),
                (Some(Value::Uuids(column)), Value::Uuid(value)) => column.push(value),
                (None, Value::Int(value)) => self.columns.push(Value::Ints(vec![value])),
                (None, Value::Text(value)) => self.columns.push(Value::Texts(vec![value])),
                (None, Value::Bytes(value)) => self.columns.push(Value::Blobs(vec![value])),
                (None, Value::Uuid(value)) => self.columns.push(Value::Uuids(vec![value])),
                _ => debug_assert!(false, "column {index} has values of two types"),
            }
        }
        self.count += 1;
    }

    /// Rows of one column.
    pub fn of(name: &'static str, values: impl IntoIterator<Item = impl Into<Value>>) -> Self {
        let mut rows = Self::new(name);
        values.into_iter().for_each(|value| rows.push([value.into()]));
        rows
    }

    pub(super) fn part(&self, range: std::ops::Range<usize>) -> Self {
        let part = |column: &Value| match column {
            Value::Ints(list) => Value::Ints(list[range.clone()].to_vec()),
            Value::Texts(list) => Value::Texts(list[range.clone()].to_vec()),
            Value::Blobs(list) => Value::Blobs(list[range.clone()].to_vec()),
            Value::Uuids(list) => Value::Uuids(list[range.clone()].to_vec()),
            single => single.clone(),
        };
        let columns = self.columns.iter().map(part).collect();
        Self { names: self.names.clone(), columns, count: range.len() }
    }

    pub(crate) fn len(&self) -> usize {
        self.count
    }

    pub(crate) fn names(&self) -> &[&'static str] {
        &self.names
    }

    pub(crate) fn columns(&self) -> &[Value] {
        &self.columns
    }
}
