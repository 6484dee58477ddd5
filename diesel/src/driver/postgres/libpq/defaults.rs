//! What libpq takes from the environment and from the user's files.

use std::path::{Path, PathBuf};

use super::keywords::{KEYWORDS, Parameters};

/// One of libpq's files, if it exists. It is `on_unix` in the home directory.
pub(super) fn own_file(on_unix: &str, on_windows: &str) -> Option<PathBuf> {
    let path = match cfg!(windows) {
        true => Path::new(&std::env::var_os("APPDATA")?).join("postgresql").join(on_windows),
        false => std::env::home_dir()?.join(on_unix),
    };
    path.is_file().then_some(path)
}

/// Fills in what the service file has, and then what the variables have.
pub(super) fn complete(given: &mut Parameters) -> Result<(), String> {
    let mut variables = Parameters::default();
    for (keyword, variable) in KEYWORDS.iter().filter(|(_, variable)| !variable.is_empty()) {
        match std::env::var(variable) {
            Ok(value) if value.is_empty() => {}
            Ok(value) => variables.set(keyword, value)?,
            Err(std::env::VarError::NotPresent) => {}
            Err(_) => return Err(format!("{variable} is not UTF-8")),
        }
    }
    if let Some(name) = given.get("service").or(variables.get("service")) {
        given.fill_from(service(name)?);
    }
    given.fill_from(variables);
    Ok(())
}

fn service(name: &str) -> Result<Parameters, String> {
    let of_user = std::env::var_os("PGSERVICEFILE").map(PathBuf::from);
    let of_user = of_user.or_else(|| own_file(".pg_service.conf", ".pg_service.conf"));
    let shared = std::env::var_os("PGSYSCONFDIR").unwrap_or("/etc/postgresql-common".into());
    let shared = Some(Path::new(&shared).join("pg_service.conf")).filter(|path| path.is_file());
    for path in of_user.into_iter().chain(shared) {
        let in_file = |fault: String| format!("the service file {path:?}: {fault}");
        let text = std::fs::read_to_string(&path).map_err(|error| in_file(error.to_string()))?;
        let heading = format!("[{name}]");
        let mut lines = text.lines().map(str::trim).skip_while(|line| !line.starts_with(&heading));
        if lines.next().is_none() {
            continue;
        }
        let mut found = Parameters::default();
        for line in lines.take_while(|line| !line.starts_with('[')) {
            if !line.is_empty() && !line.starts_with('#') {
                let pair = line.split_once('=');
                let (name, value) = pair.ok_or_else(|| in_file("a line has no `=`".to_owned()))?;
                let mut one = Parameters::default();
                one.set(name, value.to_owned()).map_err(in_file)?;
                found.fill_from(one);
            }
        }
        return Ok(found);
    }
    Err(format!("no service file has the service {name:?}; set PGSERVICEFILE"))
}

/// The password for a host, port, database and user. The file is read each time, as it may be renewed.
pub(super) fn stored_password(file: Option<&Path>, wanted: [&str; 4]) -> Option<String> {
    let path = file.map(Path::to_owned).or_else(|| own_file(".pgpass", "pgpass.conf"))?;
    #[cfg(unix)]
    if std::os::unix::fs::MetadataExt::mode(&path.metadata().ok()?) & 0o077 != 0 {
        tracing::warn!(?path, "others can read the password file, so it is not used; chmod 600 it");
        return None;
    }
    let text = String::from_utf8_lossy(&std::fs::read(path).ok()?).into_owned();
    text.lines().filter(|line| !line.starts_with('#')).map(fields).find_map(|fields| {
        let matches = fields.iter().zip(wanted).all(|(field, one)| field == "*" || field == one);
        fields.into_iter().nth(4).filter(|_| matches)
    })
}

fn fields(line: &str) -> Vec<String> {
    let (mut fields, mut field, mut characters) = (Vec::new(), String::new(), line.chars());
    while let Some(character) = characters.next() {
        match character {
            '\\' => field.push(characters.next().unwrap_or('\\')),
            ':' => fields.push(std::mem::take(&mut field)),
            other => field.push(other),
        }
    }
    fields.push(field);
    fields
}
