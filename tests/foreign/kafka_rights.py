"""Grants rights on Kafka, which the Rust client cannot do.

usage: kafka_rights.py ADDRESS USER [topic|group:NAME:OPERATION ...]
"""

import sys

from confluent_kafka import admin

client = admin.AdminClient({"bootstrap.servers": sys.argv[1]})


def binding(right):
    kind, name, operation = right.split(":")
    return admin.AclBinding(
        admin.ResourceType[kind.upper()],
        name,
        admin.ResourcePatternType.LITERAL,
        f"User:{sys.argv[2]}",
        "*",
        admin.AclOperation[operation.upper()],
        admin.AclPermissionType.ALLOW,
    )


for granted in client.create_acls([binding(right) for right in sys.argv[3:]]).values():
    granted.result()
