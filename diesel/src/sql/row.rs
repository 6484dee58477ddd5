use bytes::Bytes;
use diesel::deserialize::{self, QueryableByName};
use diesel::row::{Field, NamedRow};
use ferrybox_core::internal::QueueId;
use ferrybox_core::{Error, ErrorKind, EventId};
use uuid::Uuid;

#[derive(Debug)]
enum Cell {
    Null,
    Int(i64),
    Text(String),
    Bytes(Vec<u8>),
    #[cfg_attr(not(feature = "postgres"), allow(dead_code))]
    Uuid(Uuid),
}

/// One row of a result, read from left to right.
pub struct Row(std::vec::IntoIter<Cell>);

impl Row {
    /// Reads the next value, which may span several columns.
    pub fn take<T: FromRow>(&mut self) -> Option<T> {
        T::read(self)
    }

    fn collect<'a, DB: diesel::backend::Backend>(
        row: &impl NamedRow<'a, DB>,
        read: impl Fn(DB::RawValue<'_>) -> deserialize::Result<Cell>,
    ) -> deserialize::Result<Self> {
        let mut cells = Vec::with_capacity(row.field_count());
        for index in 0..row.field_count() {
            let field = diesel::row::Row::get(row, index).ok_or("a column is missing")?;
            cells.push(field.value().map_or(Ok(Cell::Null), &read)?);
        }
        Ok(Self(cells.into_iter()))
    }
}

#[cfg(feature = "postgres")]
impl QueryableByName<diesel::pg::Pg> for Row {
    fn build<'a>(row: &impl NamedRow<'a, diesel::pg::Pg>) -> deserialize::Result<Self> {
        use tokio_postgres::types::Type;
        Self::collect(row, |value| {
            let bytes = value.as_bytes();
            Ok(match Type::from_oid(value.get_oid().get()) {
                Some(Type::BOOL) => Cell::Int(i8::from_be_bytes(bytes.try_into()?).into()),
                Some(Type::INT2) => Cell::Int(i16::from_be_bytes(bytes.try_into()?).into()),
                Some(Type::INT4) => Cell::Int(i32::from_be_bytes(bytes.try_into()?).into()),
                Some(Type::INT8) => Cell::Int(i64::from_be_bytes(bytes.try_into()?)),
                Some(Type::UUID) => Cell::Uuid(Uuid::from_slice(bytes)?),
                Some(Type::TEXT | Type::NAME) => Cell::Text(str::from_utf8(bytes)?.to_owned()),
                _ => Cell::Bytes(bytes.to_vec()),
            })
        })
    }
}

#[cfg(feature = "sqlite")]
impl QueryableByName<diesel::sqlite::Sqlite> for Row {
    fn build<'a>(row: &impl NamedRow<'a, diesel::sqlite::Sqlite>) -> deserialize::Result<Self> {
        use diesel::sqlite::SqliteType;
        Self::collect(row, |mut value| {
            Ok(match value.value_type() {
                None => Cell::Null,
                Some(SqliteType::Binary) => Cell::Bytes(value.read_blob().to_vec()),
                // SQLite does not check that text is UTF-8, and a trigger may pass on anything.
                Some(SqliteType::Text) => {
                    Cell::Text(String::from_utf8_lossy(value.read_blob()).into_owned())
                }
                Some(_) => Cell::Int(value.read_long()),
            })
        })
    }
}

/// A value in one or more consecutive columns.
pub trait FromRow: Sized {
    /// `None` if the columns have other types.
    fn read(row: &mut Row) -> Option<Self>;
}

/// Reads every row as a `T`.
pub fn decode<T: FromRow>(attempted: &str, rows: Vec<Row>) -> Result<Vec<T>, Error> {
    let decoded: Option<Vec<T>> = rows.into_iter().map(|mut row| row.take()).collect();
    decoded
        .ok_or_else(|| Error::new(ErrorKind::Schema, attempted, "a column has an unexpected type"))
}

macro_rules! from_cell {
    ($($target:ty: $($cell:pat => $value:expr),+;)*) => {$(
        impl FromRow for $target {
            fn read(row: &mut Row) -> Option<Self> {
                match row.0.next()? {
                    $($cell => Some($value),)+
                    _ => None,
                }
            }
        }
    )*};
}

from_cell! {
    i64: Cell::Int(number) => number;
    u32: Cell::Int(number) => number.try_into().ok()?;
    u64: Cell::Int(number) => number.try_into().ok()?;
    usize: Cell::Int(number) => number.try_into().ok()?;
    bool: Cell::Int(number) => number != 0;
    String: Cell::Text(text) => text;
    Bytes: Cell::Bytes(bytes) => bytes.into(), Cell::Text(text) => text.into();
    Uuid: Cell::Uuid(id) => id, Cell::Bytes(bytes) => Uuid::from_slice(&bytes).ok()?;
    jiff::Timestamp: Cell::Int(micros) => jiff::Timestamp::from_microsecond(micros).ok()?;
}

impl FromRow for EventId {
    fn read(row: &mut Row) -> Option<Self> {
        row.take::<Uuid>().map(Self::from)
    }
}

impl FromRow for QueueId {
    fn read(row: &mut Row) -> Option<Self> {
        row.take().map(Self)
    }
}

/// A value of one column, or null.
impl<T: FromRow> FromRow for Option<T> {
    fn read(row: &mut Row) -> Option<Self> {
        match row.0.as_slice().first()? {
            Cell::Null => row.0.next().map(|_| None),
            _ => row.take().map(Some),
        }
    }
}

macro_rules! tuples {
    () => {
        impl FromRow for () {
            fn read(_: &mut Row) -> Option<Self> {
                Some(())
            }
        }
    };
    ($first:ident $($rest:ident)*) => {
        impl<$first: FromRow, $($rest: FromRow),*> FromRow for ($first, $($rest),*) {
            fn read(row: &mut Row) -> Option<Self> {
                Some((row.take::<$first>()?, $(row.take::<$rest>()?),*))
            }
        }

        tuples!($($rest)*);
    };
}

tuples!(A B C D E F G H);

ferrybox_core::opaque_debug!(Row);
