use ferrybox_core::Event;

#[derive(Event)]
struct NoName;

#[derive(Event)]
#[event(name = "shop.*")]
struct Wildcard;

#[derive(Event)]
#[event(name = "shop.a", name = "shop.b")]
struct Twice;

#[derive(Event)]
#[event(name = "shop.placed", topic = "orders")]
struct UnknownOption;

#[derive(Event)]
#[event(name = "shop.placed", version = 0)]
struct VersionZero;

#[derive(Event)]
#[event(name = "shop.placed", key = customer)]
struct NoSuchField {
    order: u64,
}

#[derive(Event)]
#[event(name = "shop.placed", key = "order")]
struct QuotedField {
    order: u64,
}

#[derive(Event)]
#[event(name = "shop.placed")]
struct FieldOption {
    #[event(key)]
    order: u64,
}

#[derive(Event)]
#[event(name = "shop.placed")]
struct Unnamed(#[event(sensitive)] String);

fn main() {}
