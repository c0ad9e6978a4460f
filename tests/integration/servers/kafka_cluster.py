"""Three real brokers on loopback. The first is also the controller, so the others may be killed."""

import subprocess
from concurrent.futures import ThreadPoolExecutor

from confluent_kafka import ElectionType, KafkaException, TopicPartition

from tests.cli import wait_until
from tests.integration.servers.broker import Administered
from tests.integration.servers.fetching import kafka_classpath
from tests.integration.servers.process import Server, free_ports

_SETTINGS = """
process.roles={roles}
node.id={node}
controller.quorum.voters=1@127.0.0.1:{controller}
controller.listener.names=CONTROLLER
listener.security.protocol.map=CONTROLLER:PLAINTEXT,PLAINTEXT:PLAINTEXT
listeners=PLAINTEXT://127.0.0.1:{port}{more}
advertised.listeners=PLAINTEXT://127.0.0.1:{port}
log.dirs={folder}/data-{node}
log.retention.ms=-1
log.cleaner.dedupe.buffer.size=2000000
auto.create.topics.enable=false
auto.leader.rebalance.enable=false
"""


class ThreeBrokers(Administered):
    def __init__(self, folder):
        controller, *ports = free_ports(4)
        java = ["java", "-Xmx300m", "-XX:TieredStopAtLevel=1", "-cp", kafka_classpath()]
        self.servers = {}

        def start(node, port):
            file = folder / f"server-{node}.properties"
            file.write_text(
                _SETTINGS.format(
                    roles="broker,controller" if node == 1 else "broker",
                    more=f",CONTROLLER://127.0.0.1:{controller}" if node == 1 else "",
                    node=node,
                    controller=controller,
                    port=port,
                    folder=folder,
                )
            )
            storage = ["kafka.tools.StorageTool", "format", "-t", "dGhyZWUtYnJva2Vycy10ZQ"]
            subprocess.run([*java, *storage, "-c", file], check=True, capture_output=True)
            self.servers[node] = Server([*java, "kafka.Kafka", file], port, folder / f"{node}.log")

        try:
            with ThreadPoolExecutor() as pool:
                list(pool.map(start, (1, 2, 3), ports))
            super().__init__(",".join(f"127.0.0.1:{port}" for port in ports))
            self.revive()
        except BaseException:
            self.close()
            raise

    def kill(self, node):
        """Returns once the cluster has given the broker up."""
        self.servers[node].kill()
        wait_until(lambda: node not in self._metadata().brokers)

    def start(self, node):
        self.servers[node].start()
        wait_until(lambda: node in self._metadata().brokers)

    def revive(self):
        for server in self.servers.values():
            if server.process.poll() is not None:
                server.start()
        wait_until(lambda: len(self._metadata().brokers) == 3)

    def leader(self, topic, partition):
        return self._metadata(topic).topics[topic].partitions[partition].leader

    def elect_uncleanly(self, topic, partition):
        self.admin.elect_leaders(ElectionType.UNCLEAN, [TopicPartition(topic, partition)]).result(
            60
        )
        wait_until(lambda: self.leader(topic, partition) > 0)

    def close(self):
        for server in self.servers.values():
            server.kill()

    def _metadata(self, topic=None):
        def ask():
            try:
                return self.admin.list_topics(topic, timeout=3)
            except KafkaException:
                # The client does not take a request that it gave to a dying broker to another.
                return None

        return wait_until(ask)
