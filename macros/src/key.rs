//! The `key = ..` of an event.

use proc_macro2::TokenStream;
use quote::{format_ident, quote, quote_spanned};
use syn::parse::{Parse, ParseStream};
use syn::spanned::Spanned;
use syn::{Data, DeriveInput, Error, Expr, ExprLit, Field, Fields, Lit, LitStr, Member, Result};

const FORMS: &str = "a key is a field, fields as `(a, b)`, a method as `shard()`, a function as \
                     `self::key_of`, or a fixed name in quotes";

pub(crate) enum Key {
    Fixed(LitStr),
    Fields(Vec<Member>),
    /// It takes a reference to the event.
    Function(TokenStream),
}

impl Parse for Key {
    fn parse(input: ParseStream<'_>) -> Result<Self> {
        Ok(match ungrouped(input.parse()?) {
            Expr::Lit(ExprLit { lit: Lit::Str(name), .. }) => Self::Fixed(name),
            Expr::Tuple(tuple) if !tuple.elems.is_empty() => {
                Self::Fields(tuple.elems.into_iter().map(member).collect::<Result<_>>()?)
            }
            Expr::Path(path) if path.path.segments.len() > 1 => Self::Function(quote!(#path)),
            Expr::Call(call) if call.args.is_empty() => {
                let name = member(*call.func)?;
                Self::Function(quote!(Self::#name))
            }
            other => Self::Fields(vec![member(other)?]),
        })
    }
}

/// `macro_rules!` passes a fragment in a group with no delimiters.
fn ungrouped(expression: Expr) -> Expr {
    match expression {
        Expr::Group(group) => ungrouped(*group.expr),
        Expr::Paren(inner) => ungrouped(*inner.expr),
        other => other,
    }
}

fn member(expression: Expr) -> Result<Member> {
    let expression = ungrouped(expression);
    syn::parse2(quote!(#expression)).map_err(|_| Error::new(expression.span(), FORMS))
}

impl Key {
    /// Whether the key may show this field's value.
    pub(crate) fn may_show(&self, field: &Field) -> bool {
        match self {
            Self::Fixed(_) => false,
            Self::Fields(members) => {
                field.ident.iter().any(|id| members.contains(&id.clone().into()))
            }
            Self::Function(_) => true,
        }
    }

    pub(crate) fn method(
        &self,
        input: &DeriveInput,
        ferrybox: &TokenStream,
    ) -> Result<TokenStream> {
        let key = match self {
            Self::Fixed(name) => fixed(name, input)?,
            Self::Fields(members) => of_fields(members, input, ferrybox)?,
            Self::Function(function) => {
                quote!(#ferrybox::internal::KeyPart(&#function(self)).text())
            }
        };
        Ok(quote! {
            fn key(&self) -> ::core::option::Option<::std::string::String> {
                #[allow(unused_imports)]
                use #ferrybox::internal::PlainKeyPart as _;
                #key
            }
        })
    }
}

fn fixed(name: &LitStr, input: &DeriveInput) -> Result<TokenStream> {
    let is_field = |field: &Field| field.ident.as_ref().is_some_and(|id| *id == name.value());
    if matches!(&input.data, Data::Struct(data) if data.fields.iter().any(is_field)) {
        return Err(Error::new(
            name.span(),
            "in quotes this is one fixed key for every event; remove them to use the field",
        ));
    }
    Ok(quote!(::core::option::Option::Some(::std::string::String::from(#name))))
}

fn of_fields(
    members: &[Member],
    input: &DeriveInput,
    ferrybox: &TokenStream,
) -> Result<TokenStream> {
    let arm = |path: TokenStream, fields: &Fields, owner: String| {
        if let Some(missing) = members.iter().find(|one| fields.members().all(|m| m != **one)) {
            return Err(Error::new(missing.span(), format!("{owner} has no such field; {FORMS}")));
        }
        let names: Vec<_> = (0..members.len()).map(|n| format_ident!("key_part_{n}")).collect();
        let parts = members.iter().zip(&names).map(|(member, name)| {
            quote_spanned!(member.span()=> #ferrybox::internal::KeyPart(#name).text())
        });
        Ok(
            quote!(#path { #(#members: #names,)* .. } => #ferrybox::internal::join_key([#(#parts),*])),
        )
    };
    let arms = match &input.data {
        Data::Struct(data) => vec![arm(quote!(Self), &data.fields, "this struct".to_owned())?],
        Data::Enum(data) => {
            let of_variant = |syn::Variant { ident, fields, .. }: &syn::Variant| {
                arm(quote!(Self::#ident), fields, format!("the variant `{ident}`"))
            };
            data.variants.iter().map(of_variant).collect::<Result<_>>()?
        }
        Data::Union(_) => return Err(Error::new(input.ident.span(), "a union cannot have a key")),
    };
    Ok(quote!(match self { #(#arms,)* }))
}
