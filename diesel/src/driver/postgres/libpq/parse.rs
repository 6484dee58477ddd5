//! The two forms of a connection string. No error quotes a value, which may be part of a password.

use percent_encoding::percent_decode_str;

use super::keywords::Parameters;

pub(super) fn parse(text: &str) -> Result<Parameters, String> {
    let mut found = Parameters::default();
    match text.strip_prefix("postgres://").or(text.strip_prefix("postgresql://")) {
        Some(rest) => read_url(rest, &mut found)?,
        None => read_pairs(text, &mut found)?,
    }
    Ok(found)
}

fn decode(text: &str) -> Result<String, String> {
    let decoded = percent_decode_str(text).decode_utf8().ok().filter(|text| !text.contains('\0'));
    Ok(decoded.ok_or("it has a percent-encoded part that is not text")?.into_owned())
}

/// Where the credentials end. Beyond what libpq takes, a password may hold a plain `/` or `?`.
fn end_of_credentials(rest: &str) -> Option<usize> {
    let at = rest.find('@')?;
    let (before, after) = rest.split_at(at);
    let Some((start, tail)) = before.split_once(['/', '?']) else { return Some(at) };
    let is_port = |text: &str| text.bytes().all(|byte| byte.is_ascii_digit());
    let last = start.rsplit([',', ']']).next().unwrap_or_default();
    let (_, after_colon) = last.split_once(':')?;
    let path_follows = !tail.contains('=') && after.contains('/');
    (!is_port(after_colon) || path_follows).then_some(at)
}

fn read_url(mut rest: &str, found: &mut Parameters) -> Result<(), String> {
    let mut set_unless_empty = |name: &str, value: &str| match value {
        "" => Ok(()),
        value => found.set(name, decode(value)?),
    };
    if let Some(at) = end_of_credentials(rest) {
        let (user, password) = rest[..at].split_once(':').unwrap_or((&rest[..at], ""));
        set_unless_empty("user", user)?;
        set_unless_empty("password", password)?;
        rest = &rest[at + 1..];
    }
    let (rest, query) = rest.split_once('?').unwrap_or((rest, ""));
    let (addresses, database) = rest.split_once('/').unwrap_or((rest, ""));
    if addresses.contains('@') && !addresses.starts_with('@') {
        return Err("it has a second `@`; write one in a password as %40".to_owned());
    }
    let (hosts, ports): (Vec<_>, Vec<_>) = addresses.split(',').map(host_and_port).unzip();
    set_unless_empty("host", &hosts.join(","))?;
    set_unless_empty("port", &ports.join(","))?;
    set_unless_empty("dbname", database)?;
    for pair in query.split('&').filter(|pair| !pair.is_empty()) {
        match pair.split_once('=').ok_or("one of its options has no `=`")? {
            // JDBC's spelling, which libpq takes too.
            ("ssl", "true") => found.set("sslmode", "require".to_owned())?,
            (name, value) => found.set(&decode(name)?, decode(value)?)?,
        }
    }
    Ok(())
}

fn host_and_port(address: &str) -> (&str, &str) {
    match address.strip_prefix('[').and_then(|rest| rest.split_once(']')) {
        Some((host, rest)) => (host, rest.strip_prefix(':').unwrap_or(rest)),
        None => address.split_once(':').unwrap_or((address, "")),
    }
}

fn read_pairs(text: &str, found: &mut Parameters) -> Result<(), String> {
    let mut rest = text.trim_start();
    while !rest.is_empty() {
        let unpaired = "it has a word with no `=`; put a value with spaces in single quotes";
        let (name, after) = rest.split_once('=').ok_or(unpaired)?;
        if name.trim_end().contains(char::is_whitespace) {
            return Err(unpaired.to_owned());
        }
        let (value, after) = read_value(after.trim_start())?;
        found.set(name.trim_end(), value)?;
        rest = after.trim_start();
    }
    Ok(())
}

/// One value, and what follows it.
fn read_value(text: &str) -> Result<(String, &str), String> {
    let quoted = text.strip_prefix('\'');
    let (mut characters, mut value) = (quoted.unwrap_or(text).chars(), String::new());
    loop {
        match (characters.next(), quoted.is_some()) {
            (None, true) => return Err("it has a quote that is not closed".to_owned()),
            (None, false) | (Some('\''), true) => break,
            (Some(space), false) if space.is_whitespace() => break,
            (Some('\\'), _) => value.extend(characters.next()),
            (Some(character), _) => value.push(character),
        }
    }
    Ok((value, characters.as_str()))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn credentials_end_where_libpq_ends_them_or_after_a_password_that_it_would_refuse() {
        for (text, expected) in [
            ("postgres://u:p%40@h:1/d", "u p@ h 1 d"),
            ("postgres://u:p/w?x@h/d", "u p/w?x h - d"),
            ("postgres://u:12/w@h/d", "u 12/w h - d"),
            ("postgres://h:1/d?user=a@b", "a@b - h 1 d"),
            ("postgres://h:1/my@db", "- - h 1 my@db"),
            ("postgresql://[::1]:2,b/?dbname=x", "- - ::1,b 2, x"),
            ("postgres://h/d?host=%2Frun&port=7", "- - /run 7 d"),
            (r" user = u password='a \' b'dbname=d\ e", "u a ' b - - d e"),
        ] {
            let found = parse(text).unwrap();
            let parts = ["user", "password", "host", "port", "dbname"];
            assert_eq!(parts.map(|name| found.get(name).unwrap_or("-")).join(" "), expected);
        }
    }

    #[test]
    fn no_error_shows_a_password() {
        for text in [
            "postgres://u:a@hunter2@h/d",
            "postgres://h/d?password=a&hunter2",
            "postgres://h/d?password=a&hunter2=",
            "password=a hunter2 user=u",
            "password='hunter2",
        ] {
            let error = parse(text).err().unwrap();
            assert!(!error.contains("hunter2"), "{error}");
        }
    }
}
