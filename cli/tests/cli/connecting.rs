//! One table of connection strings and variables, through both psql and ferrybox.

use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::process::Command;

use ferrybox_tests::servers::Private;

const ACCESS: &str = "local all all trust
    host replication postgres 127.0.0.1/32 trust
    hostssl all secure 127.0.0.1/32 trust
    hostnossl all plain 127.0.0.1/32 trust
    hostssl all certified 127.0.0.1/32 cert
    host all app 127.0.0.1/32 scram-sha-256
    host all postgres 127.0.0.1/32 trust\n";

struct Bench {
    server: Private,
    files: PathBuf,
    port: String,
    home: tempfile::TempDir,
}

impl Bench {
    fn new() -> Self {
        let server = Private::start(&["postgres"], &[("SOCKETS", "1".into())]);
        let port = server.get("POSTGRES_URL").split([':', '/']).nth(4).unwrap().to_owned();
        let files = PathBuf::from(server.get("POSTGRES_FILES"));
        let bench = Self { server, files, port, home: tempfile::tempdir().unwrap() };
        let script = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/certificates.sh");
        assert!(Command::new(script).current_dir(bench.home.path()).status().unwrap().success());
        std::fs::write(bench.files.join("hba.conf"), ACCESS).unwrap();
        std::fs::write(bench.files.join("ca.pem"), bench.read("root.pem")).unwrap();
        let roles = "create role secure login superuser; create role plain login superuser;
            create role certified login superuser; create role app login superuser password 'p@ss: w'";
        assert!(bench.psql("postgres://postgres@localhost:PORT/postgres", "", roles).is_some());
        assert!(
            bench.ferrybox(&["migrate"], "postgres://postgres@localhost:PORT/postgres", "").is_ok()
        );
        bench.present("usual");
        bench
    }

    fn read(&self, name: &str) -> Vec<u8> {
        std::fs::read(self.home.path().join(name)).unwrap()
    }

    fn write(&self, name: &str, text: &str, mode: u32) {
        let path = self.home.path().join(name);
        std::fs::create_dir_all(path.parent().unwrap()).unwrap();
        std::fs::write(&path, self.fill(text)).unwrap();
        std::fs::set_permissions(path, std::fs::Permissions::from_mode(mode)).unwrap();
    }

    /// Has the server present this certificate.
    fn present(&self, name: &str) {
        std::fs::write(self.files.join("server.pem"), self.read(&format!("{name}.pem"))).unwrap();
        std::fs::write(self.files.join("server.key"), self.read("server.key")).unwrap();
        let target = "host=localhost port=PORT user=postgres sslmode=disable";
        let ask = |sql| self.psql(target, "", sql).unwrap();
        let before = ask("select pg_conf_load_time(), pg_reload_conf()");
        while ask("select pg_conf_load_time(), true") == before {}
    }

    fn fill(&self, text: &str) -> String {
        let text = text
            .replace("=PORT", &format!("={}", self.port))
            .replace(":PORT", &format!(":{}", self.port));
        text.replace("SOCKETS", &self.files.to_string_lossy())
    }

    fn command(&self, program: &Path, variables: &str) -> Command {
        let mut command = Command::new(program);
        command.env_clear().env("HOME", self.home.path()).current_dir(self.home.path());
        command.envs(self.fill(variables).split('|').filter_map(|pair| pair.split_once('=')));
        command
    }

    fn psql(&self, target: &str, variables: &str, sql: &str) -> Option<Vec<u8>> {
        let mut psql =
            self.command(&Path::new(self.server.get("POSTGRES_BIN")).join("psql"), variables);
        let output = psql.args(["-XAtw", &self.fill(target), "-c", sql]).output().unwrap();
        output.status.success().then_some(output.stdout)
    }

    fn ferrybox(&self, arguments: &[&str], target: &str, variables: &str) -> Result<(), String> {
        let mut ferrybox = self.command(Path::new(env!("CARGO_BIN_EXE_ferrybox")), variables);
        let output =
            ferrybox.args(arguments).args(["--database", &self.fill(target)]).output().unwrap();
        let error = String::from_utf8(output.stderr).unwrap();
        assert!(!error.contains("p@ss") && !error.contains("hunter2"), "{error}");
        output.status.success().then_some(()).ok_or(error)
    }

    /// Each line is `yes` or `no`, a target, and variables. Both programs must do as it says.
    fn compare(&self, table: &str) {
        let mut wrong = Vec::new();
        for line in table.lines().map(str::trim).filter(|line| !line.is_empty()) {
            let (expected, rest) = line.split_once(' ').unwrap();
            let (target, variables) = rest.split_once(" | ").unwrap_or((rest, ""));
            let psql =
                self.psql(target.trim(), variables, "select from ferrybox.version").is_some();
            let ours = self.ferrybox(&["status"], target.trim(), variables);
            if [psql, ours.is_ok()] != [expected == "yes"; 2] {
                wrong.push(format!("{line}\n    psql: {psql}, ferrybox: {ours:?}"));
            }
        }
        assert!(wrong.is_empty(), "{}", wrong.join("\n"));
    }
}

#[test]
fn each_kind_of_certificate_is_judged_as_psql_judges_it() {
    let bench = Bench::new();
    // Whether it passes with verify-ca, with verify-full by name, and by address.
    for (certificate, root, expected) in [
        ("usual", "root", "yes yes no"),
        ("usual", "other", "no no no"),
        ("address", "root", "yes no yes"),
        ("common-name", "root", "yes yes no"),
        ("other-name", "root", "yes no no"),
        ("version-1", "root", "yes yes no"),
        ("version-1", "other", "no no no"),
        ("version-1", "impostor", "no no no"),
        ("version-1-chain", "root", "yes yes no"),
        ("version-1-by-a-server", "root", "no no no"),
        ("version-1-expired", "root", "no no no"),
        ("expired", "root", "no no no"),
        ("for-clients", "root", "no no no"),
        ("self-signed", "self-signed", "yes yes no"),
        ("self-signed", "root", "no no no"),
    ] {
        bench.present(certificate);
        let [by_ca, by_name, by_address] = expected.split(' ').collect::<Vec<_>>()[..] else {
            panic!()
        };
        let url = "postgres://secure@localhost:PORT/postgres";
        bench.compare(&format!(
            "yes {url}?application_name={certificate}
            yes {url}?sslmode=require&ssl_max_protocol_version=TLSv1.2&application_name={certificate}
            {by_ca} {url}?sslmode=require&sslrootcert={root}.pem&application_name={certificate}
            {by_ca} {url}?application_name={certificate} | PGSSLMODE=verify-ca|PGSSLROOTCERT={root}.pem
            {by_name} {url}?application_name={certificate} | PGSSLMODE=verify-full|PGSSLROOTCERT={root}.pem
            {by_address} {url}?host=127.0.0.1&sslmode=verify-full&sslrootcert={root}.pem&application_name={certificate}"
        ));
    }
    bench.present("usual");
    let url = "postgres://secure@localhost:PORT/postgres";
    for (root, expected) in [("other.pem", "no"), ("root.pem", "yes")] {
        bench.write(".postgresql/root.crt", &String::from_utf8(bench.read(root)).unwrap(), 0o600);
        bench.compare(&format!(
            "{expected} {url}?sslmode=require\n{expected} {url}?sslmode=verify-full"
        ));
    }
}

#[test]
fn a_connection_string_means_what_it_does_to_psql() {
    let mut bench = Bench::new();
    bench.write("passwords", "other:*:*:*:hunter2\nlocalhost:PORT:postgres:app:p@ss\\: w\n", 0o600);
    bench.write("open-passwords", "*:*:*:*:p@ss\\: w\n", 0o644);
    bench.write(
        ".pg_service.conf",
        "[a]\nport=1\n[shop]\n# note\nhost=localhost\nport=PORT\nuser=secure\ndbname=postgres\n",
        0o600,
    );
    bench.compare(
        r"
        yes postgres://plain@localhost:PORT/postgres
        yes postgres://plain@localhost:PORT/postgres?sslmode=allow
        yes postgres://secure@localhost:PORT/postgres?sslmode=allow
        no  postgres://plain@localhost:PORT/postgres | PGSSLMODE=require
        no  postgres://plain@localhost:PORT/postgres | PGREQUIRESSL=1
        no  postgres://plain@localhost:PORT/postgres?ssl=true
        yes postgres://plain@localhost:PORT/postgres?sslmode=disable | PGSSLMODE=verify-full|PGSSLROOTCERT=none
        no  postgres://secure@localhost:PORT/postgres | PGSSLMODE=disable
        no  postgres://secure@localhost:PORT/postgres | PGSSLMODE=verify-full
        no  postgres://secure@localhost:PORT/postgres | PGSSLMODE=verify_full
        no  host=localhost port=PORT user=postgres sslmode= | PGSSLMODE=verify-full
        yes postgres://secure@localhost:PORT/postgres?ssl_min_protocol_version=TLSv1.3&sslsni=0&sslcompression=0
        yes postgres:///postgres?host=SOCKETS&port=PORT&user=postgres&sslmode=require
        yes postgres:///postgres?host=SOCKETS&port=PORT&user=postgres | PGSSLMODE=verify-ca
        yes postgres:// | PGHOST=localhost|PGPORT=PORT|PGUSER=app|PGPASSWORD=p@ss: w|PGDATABASE=postgres
        yes postgres://app:p%40ss%3A%20w@localhost:PORT/postgres?channel_binding=require | PGPASSWORD=hunter2
        no  postgres://app:hunter2@localhost:PORT/postgres | PGPASSWORD=p@ss: w
        no  postgres://app@localhost:PORT/postgres
        no  postgres://secure@localhost:PORT/postgres | PGCHANNELBINDING=require
        yes postgres://app@localhost:PORT/postgres | PGPASSFILE=passwords
        no  postgres://app@localhost:PORT/postgres | PGPASSFILE=open-passwords
        yes postgres://certified@localhost:PORT/postgres | PGSSLCERT=certified.pem|PGSSLKEY=server.key
        no  postgres://certified@localhost:PORT/postgres
        yes postgres://postgres@localhost/postgres?port=PORT
        yes postgres://postgres@localhost:1/nowhere?port=PORT&dbname=postgres
        yes postgres://postgres@/postgres?host=SOCKETS/none,localhost&port=PORT
        yes postgres://postgres@%2Fno%2Fsuch:1,localhost:PORT/postgres?target_session_attrs=primary
        no  postgres://postgres@localhost:PORT/postgres?target_session_attrs=standby
        yes postgres://postgres@localhost:PORT/postgres?target_session_attrs=prefer-standby
        no  postgres://postgres@localhost:PORT/postgres?target_session_attrs=read-write | PGOPTIONS=-c default_transaction_read_only=on
        yes postgres://secure@localhost:PORT/postgres?hostaddr=127.0.0.1&sslmode=verify-full&sslrootcert=root.pem
        yes postgres://secure@:PORT/postgres?hostaddr=127.0.0.1&sslmode=require
        yes postgres://postgres@localhost:PORT/postgres?client_encoding=LATIN1&connect_timeout=5&gssencmode=disable
        yes postgres://postgres@localhost:PORT/postgres?keepalives=1&keepalives_idle=30&keepalives_count=3&tcp_user_timeout=9000
        no  postgres://postgres@localhost:PORT/postgres?gssencmode=require
        no  postgres://postgres@localhost:PORT/postgres?schema=public
        yes host=localhost port=PORT user = app password='p@ss: w' dbname=postgres
        yes user=postgres | PGHOST=localhost|PGPORT=PORT
        yes service=shop | PGPORT=1
        no  service=shop sslmode=disable
        no  postgres://postgres@localhost:PORT/postgres | PGSERVICE=nowhere",
    );
    for (options, named) in [
        ("sslmode=verify-ca&sslrootcert=root.pem&sslcrl=root.crl", "`sslcrl`"),
        ("require_auth=scram-sha-256", "`require_auth`"),
        ("host=SOCKETS&requirepeer=postgres", "`requirepeer`"),
        ("sslcert=certified.pem&sslkey=locked.key&sslpassword=hunter2", "has a password"),
    ] {
        let url = format!("postgres://postgres@localhost:PORT/postgres?{options}");
        let error = bench.ferrybox(&["status"], &url, "").unwrap_err();
        assert!(error.contains(named) && error.contains("not supported"), "{error}");
    }

    bench.server.start_standby(true);
    let both = format!(
        "host=localhost,localhost port={},{} user=postgres",
        bench.server.standby_port(),
        bench.port
    );
    let writes = |bench: &Bench, options| {
        bench.ferrybox(&["schedules", "freeze"], &format!("{both} {options}"), "").is_ok()
    };
    assert!(
        writes(&bench, "target_session_attrs=primary")
            && writes(&bench, "target_session_attrs=read-write")
    );
    assert!(!writes(&bench, "") && !writes(&bench, "target_session_attrs=prefer-standby"));
    bench.server.promote_standby();
    assert!(writes(&bench, "target_session_attrs=primary"));
}
