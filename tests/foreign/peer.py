"""Clients that ferrybox's authors did not write.

usage: peer.py URL send    sends two CloudEvents, binary and structured, and then what is on stdin
       peer.py URL read    prints "ready", then the first event that arrives, as JSON

Each line on stdin is a JSON array of a body in hexadecimal and its headers.
"""

import asyncio
import json
import sys
from datetime import UTC, datetime
from urllib.parse import parse_qs, quote, unquote, urlsplit

import confluent_kafka
import nats
import pika
import service_bus
from azure.servicebus import NEXT_AVAILABLE_SESSION, ServiceBusMessage
from cloudevents.core.bindings import amqp, kafka, rabbitmq
from cloudevents.core.formats.json import JSONFormat
from cloudevents.core.v1.event import CloudEvent

url = urlsplit(sys.argv[1])
prefix = parse_qs(url.query)["prefix"][0]
server = url._replace(query="").geturl()
sends = sys.argv[2] == "send"


def event(number):
    attributes = {
        "id": f"python-{number}",
        "source": "/python",
        "type": "test.step",
        "datacontenttype": "application/json",
        "partitionkey": "k",
        "tenantid": "größe & co",
    }
    return CloudEvent(attributes, {"key": "k", "number": number})


def raw_messages():
    return [
        (bytes.fromhex(body), headers) for body, headers in map(json.loads, sys.stdin)
    ]


def show(attributes, data):
    print(json.dumps({**attributes, "data": data}, default=str), flush=True)


def over_kafka():
    config = {"bootstrap.servers": url.netloc}
    topic = f"{prefix}.events"
    if sends:
        producer = confluent_kafka.Producer({**config, "partitioner": "murmur2_random"})
        for body, headers in raw_messages():
            producer.produce(topic, body, "k", headers=headers)
        for message in (
            kafka.to_binary_event(event(0)),
            kafka.to_structured_event(event(1)),
        ):
            producer.produce(topic, message.value, message.key, headers=message.headers)
        assert producer.flush(60) == 0
        return
    consumer = confluent_kafka.Consumer(
        {**config, "group.id": prefix, "auto.offset.reset": "earliest"}
    )
    consumer.subscribe([topic])
    print("ready", flush=True)
    record = consumer.poll(90)
    read = kafka.from_kafka_event(
        kafka.KafkaMessage(dict(record.headers()), record.key(), record.value())
    )
    show(read.get_attributes(), read.get_data())


def over_rabbitmq():
    channel = pika.BlockingConnection(pika.URLParameters(server)).channel()
    exchange = f"{prefix}.events"
    if sends:
        channel.confirm_delivery()
        for body, headers in raw_messages():
            channel.basic_publish(
                exchange, "test.step", body, pika.BasicProperties(headers=headers)
            )
        for message in (
            rabbitmq.to_binary_event(event(0)),
            rabbitmq.to_structured_event(event(1)),
        ):
            properties = pika.BasicProperties(
                content_type=message.content_type, headers=message.headers
            )
            channel.basic_publish(exchange, "test.step", message.body, properties)
        return
    queue = channel.queue_declare("", exclusive=True).method.queue
    channel.queue_bind(queue, exchange, "test.step")
    print("ready", flush=True)
    _, properties, body = next(channel.consume(queue, inactivity_timeout=90))
    read = rabbitmq.from_rabbitmq_event(
        rabbitmq.RabbitMQMessage(properties.headers, properties.content_type, body)
    )
    show(read.get_attributes(), read.get_data())


async def over_nats():
    client = await nats.connect(server)
    stream = client.jetstream()
    if sends:
        subject = f"{prefix}.events.0.test.step"
        for body, headers in raw_messages():
            await stream.publish(subject, body, headers=headers or None)
        attributes = {**event(0).get_attributes(), "time": "2026-01-01T00:00:00Z"}
        headers = {f"ce-{name}": quote(value) for name, value in attributes.items()}
        await stream.publish(
            subject, json.dumps(event(0).get_data()).encode(), headers=headers
        )
        await stream.publish(subject, JSONFormat().write(event(1)))
    else:
        subscription = await client.subscribe(f"{prefix}.events.*.test.step")
        await client.flush()
        print("ready", flush=True)
        message = await subscription.next_msg(90)
        attributes = {
            name[3:]: unquote(value)
            for name, value in message.headers.items()
            if name.startswith("ce-")
        }
        show(attributes, json.loads(message.data))
    await client.close()


def over_service_bus():
    topic = f"{prefix}.events"
    client = service_bus.client(sys.argv[1])
    if sends:

        def message(body, headers, content_type=None):
            return ServiceBusMessage(
                body,
                application_properties=headers,
                content_type=content_type,
                subject="test.step",
                session_id="k",
            )

        events = [amqp.to_binary_event(event(0)), amqp.to_structured_event(event(1))]
        # The binding wants an AMQP timestamp, which the SDK writes only for a datetime.
        binary = events[0].application_properties
        binary["cloudEvents_time"] = datetime.fromtimestamp(
            binary["cloudEvents_time"] / 1000, UTC
        )
        with client.get_topic_sender(topic) as sender:
            for body, headers in raw_messages():
                sender.send_messages(message(body, headers))
            sender.send_messages(
                [
                    message(
                        one.application_data,
                        one.application_properties,
                        one.properties["content-type"],
                    )
                    for one in events
                ]
            )
        return
    service_bus.administration(sys.argv[1]).create_subscription(
        topic, "python", requires_session=True
    )
    print("ready", flush=True)
    with client.get_subscription_receiver(
        topic, "python", session_id=NEXT_AVAILABLE_SESSION, max_wait_time=90
    ) as receiver:
        [got] = receiver.receive_messages()
        receiver.session.renew_lock()
        receiver.complete_message(got)
    headers = {k.decode(): v.decode() for k, v in got.application_properties.items()}
    read = amqp.from_amqp_event(
        amqp.AMQPMessage(
            {"content-type": got.content_type}, headers, b"".join(got.body)
        )
    )
    show(read.get_attributes(), read.get_data())


if url.scheme == "sb":
    over_service_bus()
elif url.scheme == "kafka":
    over_kafka()
elif url.scheme == "amqp":
    over_rabbitmq()
else:
    asyncio.run(over_nats())
