//! URLs, TLS, pools, and Diesel's types for MariaDB.

use diesel_async::pooled_connection::{AsyncDieselConnectionManager, ManagerConfig, bb8, deadpool};
use diesel_async::{AsyncConnection, AsyncMariadbConnection, SimpleAsyncConnection};
use ferrybox::{Database, Envelope, ErrorKind, HandlerError, Idempotent, InMemory, State};
use ferrybox_tests::servers::shared;

use crate::mysql::store::*;
use crate::{Step, step};

async fn is_encrypted(url: &str) -> Result<bool, ferrybox::Error> {
    let database = Database::new(url)?;
    let cipher = database.sql("test", "show session status like 'Ssl_cipher'");
    Ok(!database.query::<(String, String)>(cipher).await?[0].1.is_empty())
}

#[tokio::test(flavor = "multi_thread")]
async fn tls_is_never_less_strict_than_the_url_asks() {
    let (url, ca) = (shared("MYSQL_URL"), format!("{}/ca.pem", shared("CERTS")));
    let other = format!("{}/other-ca.pem", shared("CERTS"));
    for (options, expected) in [
        (String::new(), Ok(true)),
        ("ssl_mode=disabled".to_owned(), Ok(false)),
        ("ssl-mode=REQUIRED".to_owned(), Ok(true)),
        (format!("ssl_mode=verify_ca&ssl_ca={ca}"), Ok(true)),
        // The certificate is for `localhost`.
        (format!("ssl_mode=verify_identity&ssl_ca={ca}"), Err(ErrorKind::Denied)),
        ("ssl_mode=verify_ca".to_owned(), Err(ErrorKind::Denied)),
        (format!("ssl_ca={other}"), Err(ErrorKind::Denied)),
        (format!("ssl_mode=required&ssl_ca={other}"), Err(ErrorKind::Denied)),
        ("ssl_mode=verify_ca&ssl_ca=/missing.pem".to_owned(), Err(ErrorKind::Setup)),
        ("ssl_mode=verify-full".to_owned(), Err(ErrorKind::Setup)),
        ("ssl_moed=required".to_owned(), Err(ErrorKind::Setup)),
    ] {
        let found = is_encrypted(&format!("{url}?{options}")).await;
        assert_eq!(found.clone().map_err(|error| error.kind()), expected, "{options}: {found:?}");
    }
    let by_name =
        format!("{}?ssl_mode=verify_identity&ssl_ca={ca}", url.replace("127.0.0.1", "localhost"));
    assert!(is_encrypted(&by_name).await.unwrap());
}

#[tokio::test(flavor = "multi_thread")]
async fn a_wrong_login_or_database_is_named_and_the_password_is_not() {
    let url = shared("MYSQL_URL");
    let server = url.rsplit_once('@').unwrap().1;
    for (url, kind) in [
        (format!("mysql://nobody:hunter2@{server}"), ErrorKind::Denied),
        (format!("mysql://nobody:hunter2/x@{server}"), ErrorKind::Setup),
        (format!("{url}_missing"), ErrorKind::Setup),
    ] {
        let error = is_encrypted(&url).await.unwrap_err();
        assert!(
            error.kind() == kind && !format!("{error} {error:?}").contains("hunter2"),
            "{error:?}"
        );
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_users_pool_serves_and_keeps_its_sessions_settings() {
    for is_bb8 in [false, true] {
        let world = World::new().await;
        let manager = || AsyncDieselConnectionManager::<Conn>::new(&world.url);
        let pool = deadpool::Pool::builder(manager()).max_size(1).build().unwrap();
        let builder = Database::builder().namespace(world.database.namespace());
        let world = world.on(match is_bb8 {
            true => builder.pool(bb8::Pool::builder().build(manager()).await.unwrap()).unwrap(),
            false => builder.pool(pool.clone()).unwrap(),
        });
        let _service =
            start(world.service(InMemory::new()).subscribe("x", Idempotent::new(note))).await;
        let mut conn = pool.get().await.unwrap();
        conn.transaction(async |conn| world.outbox.publish_all(conn, rounds(2, 3)).await)
            .await
            .unwrap();
        world.effects_reach(6).await;
        assert_eq!(world.effects("x").await, in_order(2, 3));
        assert_eq!(super::value(&mut conn, "@@autocommit * @@innodb_lock_wait_timeout").await, 50);
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn diesels_connections_to_mariadb_publish_and_handle() {
    let world = World::new().await;
    let url = world.url.replacen("mysql:", "mariadb:", 1);
    let node = world.through(&url);
    let handler =
        async |event: Envelope<Step>, world: State<World>, conn: &mut AsyncMariadbConnection| {
            let insert = format!(
                "insert into @effects (label, `key`, number) values ('x', '0', {})",
                event.number
            );
            Ok::<_, HandlerError>(conn.batch_execute(&world.sql(&insert)).await?)
        };
    let _service =
        start(node.service(InMemory::new()).subscribe("x", Idempotent::new(handler))).await;
    let mut conn = AsyncMariadbConnection::establish(&url).await.unwrap();
    conn.transaction(async |conn| node.outbox.publish(conn, step(0, 0)).await).await.unwrap();
    let mut conn: diesel::MariadbConnection = diesel::Connection::establish(&url).unwrap();
    diesel::Connection::transaction(&mut conn, |conn| node.outbox.publish(conn, step(0, 1)))
        .unwrap();
    world.effects_reach(2).await;
    assert_eq!(world.effects("x").await, in_order(1, 2));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_sessions_odd_settings_are_set_right_or_refused_by_name() {
    let with = |world: &World, set: &'static str| {
        let mut config = ManagerConfig::<Conn>::default();
        config.custom_setup = Box::new(move |url| {
            Box::pin(async move {
                let mut conn = Conn::establish(url).await?;
                conn.batch_execute(set).await.unwrap();
                Ok(conn)
            })
        });
        let manager = AsyncDieselConnectionManager::new_with_config(&world.url, config);
        let pool = deadpool::Pool::builder(manager).build().unwrap();
        world.on(Database::builder().namespace(world.database.namespace()).pool(pool).unwrap())
    };
    let world = World::unmigrated();
    let error =
        with(&world, "set sql_mode = 'HIGH_NOT_PRECEDENCE'").database.migrate().await.unwrap_err();
    assert!(error.to_string().contains("its sql_mode has HIGH_NOT_PRECEDENCE"), "{error}");

    let odd = "set sql_mode = 'ANSI,NO_BACKSLASH_ESCAPES', sql_safe_updates = 1, sql_select_limit = 2, autocommit = 0";
    let world = with(&world, odd).migrated().await;
    let _service =
        start(world.service(InMemory::new()).subscribe("x", Idempotent::new(note))).await;
    world.publish(rounds(5, 3)).await;
    world.effects_reach(15).await;
    assert_eq!(world.effects("x").await, in_order(5, 3));
}
