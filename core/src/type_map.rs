use std::any::{Any, TypeId, type_name};
use std::collections::HashMap;
use std::sync::Arc;

/// Values found by their type.
#[derive(Clone, Default)]
pub struct TypeMap(HashMap<TypeId, Arc<dyn Any + Send + Sync>>);

impl TypeMap {
    /// Adds a value, in place of any other of its type.
    pub fn insert<T: Send + Sync + 'static>(&mut self, value: T) {
        self.0.insert(TypeId::of::<T>(), Arc::new(value));
    }

    /// A copy of the value of type `T`.
    pub fn get<T: Clone + 'static>(&self) -> Option<T> {
        self.0.get(&TypeId::of::<T>())?.downcast_ref().cloned()
    }

    pub(crate) fn contains(&self, wanted: TypeName) -> bool {
        self.0.contains_key(&wanted.id)
    }
}

/// A type, known at run time and named in errors.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct TypeName {
    id: TypeId,
    pub(crate) name: &'static str,
}

impl TypeName {
    /// The identity of `T`.
    pub fn of<T: 'static>() -> Self {
        Self { id: TypeId::of::<T>(), name: type_name::<T>() }
    }
}

opaque_debug!(TypeMap);
