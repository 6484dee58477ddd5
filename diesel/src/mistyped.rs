//! Knows a server's URL that has gone wrong from the path of a SQLite file.

use std::path::Path;

const SCHEMES: [&str; 7] = ["postgres", "postgresql", "psql", "pg", "jdbc", "mysql", "mariadb"];

/// What is wrong with `url`, in words that do not repeat it: it may have a password.
pub(crate) fn cause(url: &str) -> Option<&'static str> {
    // An earlier version may have made a file of that name, and it has data now.
    if Path::new(url).is_file() {
        return None;
    }
    if url.trim_start().starts_with(['"', '\'', '“', '‘', '`']) {
        return Some("it is in quotes, which were passed on as part of it; remove them");
    }
    let (first, rest) = url.split_once(':').unwrap_or((url, ""));
    if first.starts_with('$') || first.starts_with("DATABASE_URL=") {
        return Some("it is a variable's name, not its value");
    }
    if rest.starts_with("//") {
        return (first != first.trim()).then_some("it starts with a space; remove that");
    }
    if first.contains(['/', '\\', '=']) || matches!(first, "sqlite" | "file") {
        return None;
    }
    if url.contains(':') && SCHEMES.contains(&first.trim().to_ascii_lowercase().as_str()) {
        return Some("it must start with postgres://, mysql:// or mariadb://, with both slashes");
    }
    let port = url.split('/').next().and_then(|server| server.rsplit_once(':'));
    let has_port = port.is_some_and(|(_, port)| port.parse::<u16>().is_ok());
    let has_login = first.len() > 1 && rest.contains('@');
    (has_port || has_login || url == "localhost" || url.parse::<std::net::IpAddr>().is_ok()).then_some(
        "it looks like a server's address; write it as postgres://user@host:port/database, or put ./ \
         before a SQLite file of that name",
    )
}

#[cfg(test)]
mod tests {
    use super::cause;

    #[test]
    fn a_servers_url_is_not_taken_for_a_file() {
        for (url, reason) in [
            ("127.0.0.1:5432", "server's address"),
            ("db.internal:5432/shop", "server's address"),
            ("app:secret@db/shop", "server's address"),
            ("[::1]:5432", "server's address"),
            ("postgres:/app:secret@host/db", "both slashes"),
            ("jdbc:postgresql://db/shop", "both slashes"),
            ("\"postgres://db/shop\"", "quotes"),
            (" postgres://db/shop", "space"),
            ("$DATABASE_URL", "variable's name"),
        ] {
            assert!(cause(url).is_some_and(|said| said.contains(reason)), "{url}");
        }
        for url in [
            "shop.db",
            "./db:5432",
            "C:\\me@home\\shop.db",
            "sqlite:7",
            "postgres://db:5432",
            "host=::1",
        ] {
            assert_eq!(cause(url), None, "{url}");
        }
    }
}
