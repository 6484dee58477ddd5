//! Turns a field into the text of a key, for the derive.

/// A field. Its own `text` exists for an `Option` and a tuple, and [`PlainKeyPart`] has one for the rest.
#[derive(Debug)]
pub struct KeyPart<'a, T: ?Sized>(pub &'a T);

impl<T: ToString> KeyPart<'_, Option<T>> {
    /// `None` for no key.
    pub fn text(self) -> Option<String> {
        self.0.as_ref().map(T::to_string)
    }
}

macro_rules! tuples {
    ($(($($T:ident $index:tt),+))*) => {$(
        impl<$($T: ToString),+> KeyPart<'_, ($($T),+)> {
            /// Its members, joined.
            pub fn text(self) -> Option<String> {
                join_key([$(Some(self.0.$index.to_string())),+])
            }
        }
    )*};
}

tuples!((A 0, B 1) (A 0, B 1, C 2) (A 0, B 1, C 2, D 3));

/// For a field that is shown as it is.
pub trait PlainKeyPart {
    /// Its text.
    fn text(self) -> Option<String>;
}

impl<T: ToString + ?Sized> PlainKeyPart for KeyPart<'_, T> {
    fn text(self) -> Option<String> {
        Some(self.0.to_string())
    }
}

/// Joins parts with colons. Two keys that come out the same merely share an order.
pub fn join_key<const N: usize>(parts: [Option<String>; N]) -> Option<String> {
    parts.iter().any(Option::is_some).then(|| parts.map(Option::unwrap_or_default).join(":"))
}
