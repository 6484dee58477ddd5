//! Finds the fields of an event or a saga's state that must be masked.

use proc_macro2::TokenStream;
use quote::quote;
use syn::ext::IdentExt;
use syn::meta::ParseNestedMeta;
use syn::{Attribute, Data, DeriveInput, Field, LitStr, Result, Type};

use crate::key::Key;

#[derive(Default)]
pub(crate) struct Sensitive<'a> {
    pub(crate) names: Vec<String>,
    /// Whether serde writes one of them without its name, so that all but `shown` must be masked.
    has_unnamed: bool,
    shown: Vec<String>,
    has_key: bool,
    /// The other fields' types, which may be events with sensitive fields.
    others: Vec<&'a Type>,
}

impl<'a> Sensitive<'a> {
    pub(crate) fn read(
        input: &'a DeriveInput,
        attribute: &str,
        listed: &[LitStr],
        key: Option<&Key>,
    ) -> Result<Self> {
        let fields: Vec<&Field> = match &input.data {
            Data::Struct(data) => data.fields.iter().collect(),
            Data::Enum(data) => data.variants.iter().flat_map(|variant| &variant.fields).collect(),
            Data::Union(_) => Vec::new(),
        };
        let is_reshaped = Serde::read(&input.attrs).has_no_name;
        let mut found =
            Self { names: listed.iter().map(LitStr::value).collect(), ..Self::default() };
        for field in fields {
            let serde = Serde::read(&field.attrs);
            let own = field.ident.iter().map(|ident| ident.unraw().to_string());
            let names: Vec<_> = own.chain(serde.names).collect();
            if is_marked(field, attribute)? || names.iter().any(|name| found.names.contains(name)) {
                found.has_key |= key.is_some_and(|key| key.may_show(field));
                found.has_unnamed |= serde.has_no_name || is_reshaped;
                found.names.extend(names);
            } else {
                found.shown.extend(names.iter().map(|name| format!("!{name}")));
                found.others.push(&field.ty);
            }
        }
        Ok(found)
    }

    pub(crate) fn method(&self, ferrybox: &TokenStream, derived: &TokenStream) -> TokenStream {
        let Self { shown, others, .. } = self;
        let unnamed = self.has_unnamed.then(|| quote!(found.add(&["*"]);));
        let key = self.has_key.then(|| quote!(found.add_key();));
        quote! {
            fn find_sensitive(found: &mut #ferrybox::internal::Sensitive<'_>) {
                #[allow(unused_imports)]
                use #ferrybox::internal::NotNested as _;
                found.add(<Self as #derived>::SENSITIVE_FIELDS);
                #unnamed
                #key
                #(#ferrybox::internal::Field::<#others>::look(found);)*
                found.add_shown(&[#(#shown),*]);
            }
        }
    }
}

fn is_marked(field: &Field, name: &str) -> Result<bool> {
    let mut is_marked = false;
    for attribute in field.attrs.iter().filter(|attribute| attribute.path().is_ident(name)) {
        attribute.parse_nested_meta(|meta| match &field.ident {
            Some(_) if meta.path.is_ident("sensitive") => {
                is_marked = true;
                Ok(())
            }
            Some(_) => Err(meta.error("the only option on a field is `sensitive`")),
            None => Err(meta.error("only a field with a name can be `sensitive`")),
        })?;
    }
    Ok(is_marked)
}

/// What `#[serde(..)]` does to a field's name in the payload.
#[derive(Default)]
struct Serde {
    names: Vec<String>,
    has_no_name: bool,
}

impl Serde {
    fn read(attributes: &[Attribute]) -> Self {
        let mut serde = Self::default();
        for attribute in attributes.iter().filter(|attribute| attribute.path().is_ident("serde")) {
            // A malformed attribute is serde's to report.
            let _ = attribute.parse_nested_meta(|meta| serde.note(&meta, false));
        }
        serde
    }

    fn note(&mut self, meta: &ParseNestedMeta<'_>, renames: bool) -> Result<()> {
        let is_any = |words: &[&str]| words.iter().any(|word| meta.path.is_ident(word));
        let renames = renames || is_any(&["rename", "alias"]);
        self.has_no_name |= is_any(&["flatten", "transparent", "into"]);
        if meta.input.peek(syn::token::Paren) {
            return meta.parse_nested_meta(|inner| self.note(&inner, renames));
        }
        if meta.input.peek(syn::Token![=]) {
            let value: LitStr = meta.value()?.parse()?;
            self.names.extend(renames.then(|| value.value()));
        }
        Ok(())
    }
}
