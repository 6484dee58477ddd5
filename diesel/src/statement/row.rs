use bytes::Bytes;
use ferrybox_core::internal::QueueId;
use ferrybox_core::{Error, ErrorKind, EventId};
use uuid::Uuid;

#[derive(Debug)]
pub(crate) enum Cell {
    Null,
    Int(i64),
    /// Text too.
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

    /// It stands for a row that a statement changed.
    pub(crate) fn empty() -> Self {
        Self::of(Vec::new())
    }

    pub(crate) fn of(cells: Vec<Cell>) -> Self {
        Self(cells.into_iter())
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

/// A trigger may pass on anything as text.
fn text_of(bytes: Vec<u8>) -> String {
    String::from_utf8(bytes)
        .unwrap_or_else(|error| String::from_utf8_lossy(error.as_bytes()).into_owned())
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
    String: Cell::Bytes(bytes) => text_of(bytes);
    Bytes: Cell::Bytes(bytes) => bytes.into();
    Uuid: Cell::Uuid(id) => id, Cell::Bytes(bytes) => Uuid::from_slice(&bytes).ok()?;
    jiff::Timestamp: Cell::Int(micros) => jiff::Timestamp::from_microsecond(micros).ok()?;
}

impl FromRow for EventId {
    fn read(row: &mut Row) -> Option<Self> {
        row.take::<Uuid>().map(Self::from)
    }
}

impl FromRow for ferrybox_core::TenantId {
    fn read(row: &mut Row) -> Option<Self> {
        row.take::<String>().map(Self::from)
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
