//! Finds the sensitive fields of an event's type.

use std::collections::{BTreeMap, BTreeSet, HashMap, HashSet, VecDeque};
use std::marker::PhantomData;

use super::Event;

/// In a list of them, these stand for every field that is not listed as shown, and for the key.
pub(crate) const EVERY_OTHER: &str = "*";
pub(crate) const KEY: &str = "partitionkey";

/// Gathers the sensitive fields of an event, and of the events inside it.
pub struct Sensitive<'a> {
    names: &'a mut Vec<&'static str>,
    /// The types that are being looked into, since one may contain itself.
    within: &'a Within<'a>,
}

struct Within<'a>(&'static str, Option<&'a Within<'a>>);

impl Sensitive<'_> {
    /// The list for `E`; empty if it has none.
    pub fn of<E: Event>() -> String {
        Self::gather(E::NAME, E::find_sensitive)
    }

    pub(crate) fn gather(name: &'static str, find: fn(&mut Sensitive<'_>)) -> String {
        let mut names = Vec::new();
        find(&mut Sensitive { names: &mut names, within: &Within(name, None) });
        names.join(",")
    }

    /// Adds to the list.
    pub fn add(&mut self, names: &[&'static str]) {
        for name in names {
            if !self.names.contains(name) {
                self.names.push(name);
            }
        }
    }

    /// Adds what stays in view if every other field is hidden.
    pub fn add_shown(&mut self, names: &[&'static str]) {
        if self.names.contains(&EVERY_OTHER) {
            self.add(names);
        }
    }

    /// Says that the event's key is made from a sensitive field.
    pub fn add_key(&mut self) {
        if self.within.1.is_none() {
            self.add(&[KEY]);
        }
    }

    /// Adds the fields of an event inside this one.
    pub fn look_into<E: Event>(&mut self) {
        let mut outer = std::iter::successors(Some(self.within), |within| within.1);
        if !outer.any(|within| within.0 == E::NAME) {
            let within = &Within(E::NAME, Some(self.within));
            E::find_sensitive(&mut Sensitive { names: self.names, within });
        }
    }
}

/// A derived event, or a container of one.
pub trait Nested {
    /// Adds its sensitive fields.
    fn look(found: &mut Sensitive<'_>);
}

macro_rules! containers {
    ($([$($generics:tt)*] $container:ty;)*) => {$(
        impl<T: Nested, $($generics)*> Nested for $container {
            fn look(found: &mut Sensitive<'_>) {
                T::look(found);
            }
        }
    )*};
}

containers! {
    [] Option<T>; [] Box<T>; [] std::sync::Arc<T>; [] Vec<T>; [] VecDeque<T>; [] BTreeSet<T>;
    [] Box<[T]>; [const N: usize] [T; N]; [S] HashSet<T, S>; [K] BTreeMap<K, T>;
    [K, S] HashMap<K, T, S>;
}

/// A field's type. Its own `look` exists only if that is [`Nested`], and else [`NotNested`] has one.
pub struct Field<T: ?Sized>(PhantomData<T>);

impl<T: Nested + ?Sized> Field<T> {
    /// Adds its sensitive fields.
    pub fn look(found: &mut Sensitive<'_>) {
        T::look(found);
    }
}

/// For a field that has no event inside it.
pub trait NotNested {
    /// Adds nothing.
    fn look(_: &mut Sensitive<'_>) {}
}

impl<T: ?Sized> NotNested for Field<T> {}
