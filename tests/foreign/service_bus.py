"""Microsoft's own clients, for a URL or a connection string of ferrybox's.

usage: service_bus.py declare   asks for what ferrybox asks for, for a subscription `x`
       service_bus.py plain     sends a message with no session to the events' topic
       service_bus.py clean     deletes every topic and queue whose name starts with the prefix

The address comes from SERVICEBUS_URL, and the prefix from SERVICEBUS_PREFIX.
"""

import os
import sys
from datetime import timedelta
from urllib.parse import unquote

from azure.core.exceptions import ResourceNotFoundError
from azure.servicebus import ServiceBusClient, ServiceBusMessage
from azure.servicebus.management import ServiceBusAdministrationClient, SqlRuleFilter


def parts(url):
    """The pairs of a connection string, with their names in lower case."""
    if not url.startswith("sb://"):
        pairs = (pair.split("=", 1) for pair in url.split(";") if pair.strip())
        return {name.strip().lower(): value.strip() for name, value in pairs}
    address, _, query = url.removeprefix("sb://").partition("?")
    login, _, host = address.rpartition("@")
    policy, key = map(unquote, login.split(":", 1))
    options = dict(
        map(unquote, pair.split("=", 1)) for pair in query.split("&") if pair
    )
    return {
        "endpoint": f"sb://{host}",
        "sharedaccesskeyname": policy,
        "sharedaccesskey": key,
        "usedevelopmentemulator": options.get("emulator", "false"),
        **options,
    }


def connection_string(known):
    return ";".join(f"{name}={value}" for name, value in known.items())


def client(url):
    return ServiceBusClient.from_connection_string(connection_string(parts(url)))


def administration(url):
    known = parts(url)
    is_emulator = known.get("usedevelopmentemulator", "").lower() == "true"
    host = known["endpoint"].removeprefix("sb://").strip("/").split(":")[0]
    port = known.get("management_port", 5300 if is_emulator else 443)
    known["endpoint"] = f"sb://{host}:{port}"
    made = ServiceBusAdministrationClient.from_connection_string(
        connection_string(known), connection_verify=known.get("ca", True)
    )
    if is_emulator:
        # This version of the SDK has no option for plain HTTP.
        made._impl._client._base_url = f"http://{host}:{port}"
    return made


def declare(admin, prefix):
    topic, most = f"{prefix}.events", 2**31 - 1
    try:
        admin.get_topic(topic)
    except ResourceNotFoundError:
        admin.create_topic(
            topic,
            requires_duplicate_detection=True,
            duplicate_detection_history_time_window=timedelta(minutes=2),
            support_ordering=True,
        )
    try:
        admin.get_subscription(topic, "x")
    except ResourceNotFoundError:
        admin.create_subscription(
            topic,
            "x",
            lock_duration=timedelta(seconds=5),
            requires_session=True,
            dead_lettering_on_message_expiration=True,
            max_delivery_count=most,
        )
    assert [rule.name for rule in admin.list_rules(topic, "x")] == ["$Default"]
    assert [one.name for one in admin.list_subscriptions(topic)] == ["x"]
    for name, expression in (line.strip().split(" ", 1) for line in sys.stdin):
        admin.create_rule(topic, "x", name, filter=SqlRuleFilter(expression))
        admin.delete_rule(topic, "x", name)
    admin.create_queue(f"{prefix}.dead.x", max_delivery_count=most)


def clean(admin, prefix):
    # Twice, since a listing skips one when another program deletes between two pages.
    for listing, delete in 2 * [
        (admin.list_topics, admin.delete_topic),
        (admin.list_queues, admin.delete_queue),
    ]:
        for name in [one.name for one in listing() if one.name.startswith(prefix)]:
            delete(name)
            print(f"deleted {name}")


if __name__ == "__main__":
    address, start = os.environ["SERVICEBUS_URL"], os.environ["SERVICEBUS_PREFIX"]
    assert start, "the prefix is empty"
    if sys.argv[1] == "plain":
        with client(address).get_topic_sender(f"{start}.events") as sender:
            sender.send_messages(ServiceBusMessage("plain", subject="shop.placed"))
    else:
        {"declare": declare, "clean": clean}[sys.argv[1]](
            administration(address), start
        )
