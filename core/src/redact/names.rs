//! Which fields are sensitive.
//!
//! A message lists them, joined by commas. Beside fields' names, the list may have `partitionkey` for
//! the key, and `*` for every field that it does not list as `!name`.

use std::collections::{BTreeMap, BTreeSet, HashMap, HashSet, VecDeque};
use std::marker::PhantomData;

use crate::{Envelope, Event, attribute};

const EVERY_OTHER: &str = "*";
const KEY: &str = "partitionkey";

pub(super) struct Names {
    hidden: Vec<String>,
    /// `Some` if all others are hidden too.
    shown: Option<Vec<String>>,
}

fn normal(name: &str) -> String {
    name.replace(['_', '-'], "").to_lowercase()
}

impl Names {
    pub(super) fn exactly(names: &[&str]) -> Self {
        Self { hidden: names.iter().map(|name| normal(name)).collect(), shown: None }
    }

    pub(super) fn parse(list: &str) -> Self {
        let names: Vec<_> = list.split(',').collect();
        let shown = names.iter().filter_map(|name| name.strip_prefix('!')).map(normal).collect();
        Self { shown: names.contains(&EVERY_OTHER).then_some(shown), ..Self::exactly(&names) }
    }

    pub(super) fn hides(&self, name: &str) -> bool {
        let name = normal(name);
        self.hidden.contains(&name) || self.shown.as_ref().is_some_and(|all| !all.contains(&name))
    }

    pub(super) fn hides_unnamed(&self) -> bool {
        self.shown.is_some()
    }

    pub(super) fn hides_key(&self) -> bool {
        self.hidden.iter().any(|name| name == KEY)
    }
}

impl<T> Envelope<T> {
    /// Adds a list of sensitive fields to its own.
    #[doc(hidden)]
    pub fn mark_sensitive(&mut self, list: &str) {
        let own = self.attribute(attribute::MASKED).unwrap_or_default();
        let is_new = |name: &&str| !name.is_empty() && !own.split(',').any(|known| known == *name);
        let new: Vec<_> = list.split(',').filter(is_new).collect();
        if !new.is_empty() {
            let all = [own, &new.join(",")].join(",");
            self.metadata_mut().set(attribute::MASKED, all.trim_start_matches(','));
        }
    }
}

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
        let mut names = Vec::new();
        E::find_sensitive(&mut Sensitive { names: &mut names, within: &Within(E::NAME, None) });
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
