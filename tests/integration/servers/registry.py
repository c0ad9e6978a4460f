"""Apicurio Registry, with its data in memory. It also serves Confluent's REST interface."""

from contextlib import contextmanager, suppress

from confluent_kafka.schema_registry import SchemaRegistryClient, SchemaRegistryError

from tests.cli import wait_until
from tests.integration.servers.fetching import registry_jar
from tests.integration.servers.process import Server, free_ports


@contextmanager
def running_registry(folder):
    """Yields the URL of that interface."""
    [port] = free_ports(1)
    listen = "-Dquarkus.http.host=127.0.0.1", f"-Dquarkus.http.port={port}"
    java = ["java", "-Xmx500m", "-XX:TieredStopAtLevel=1", *listen, "-jar", registry_jar()]
    url = f"http://127.0.0.1:{port}/apis/ccompat/v6"

    def answers():
        # It listens before its storage is ready.
        with suppress(SchemaRegistryError):
            return SchemaRegistryClient({"url": url}).get_subjects() == []

    with Server(java, port, folder / "registry.log", cwd=folder) as server:
        wait_until(answers, explain=server.tail)
        yield url
