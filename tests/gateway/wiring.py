"""A shared gateway joined straight to an engine, with no broker between."""

import asyncio

from edgealloc.client import SharedGateway
from edgealloc.mqtt.wire import Message


class Wire:
    in_flight = ()

    def __init__(self, desk):
        self.desk = desk

    def publish(self, topic, payload):
        self.desk.send(topic.removeprefix("edgealloc/"), payload)


def wired(desk, name="g", **options):
    gateway, take_batch = SharedGateway(name, **options), desk.take_batch
    requests = gateway._requests

    def deliver():
        batch = take_batch()
        for topic, payload in batch.notices:
            if topic == f"edgealloc/gateways/{name}/users":
                asyncio.get_running_loop().call_soon(requests._received, Message(topic, payload, False, 0, False))
        return batch

    def wait(seconds):
        desk_wait(seconds)
        requests._follow(requests.connection.link)

    desk_wait, desk.wait, desk.take_batch = desk.wait, wait, deliver
    requests.connection.link = Wire(desk)
    requests._start_afresh(requests.connection.link)
    return gateway
