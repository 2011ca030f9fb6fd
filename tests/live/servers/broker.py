"""Apache Kafka: one broker with every kind of login, or three under a managed service's rules."""

import shlex
import subprocess
from pathlib import Path

from kafka import KafkaAdminClient, KafkaConsumer, KafkaProducer, TopicPartition
from kafka.net.sasl.oauth import AbstractTokenProvider

from tests.live.servers.issuer import AUDIENCE, SigningKey
from tests.live.servers.processes import Process, built, free_port, self_signed, wait_for

# The first may do anything, and the second only what an ACL allows.
PASSWORDS = {"trusted": "trusted-pass-4471", "limited": "limited-pass-9035"}
MECHANISM = "SCRAM-SHA-512"
JAVA = ["java", "-Xmx512m", "-XX:+UseSerialGC", "-XX:TieredStopAtLevel=1"]
COMMON = {
    "controller.listener.names": "CONTROLLER",
    "transaction.state.log.min.isr": 1,
    "transaction.state.log.num.partitions": 1,
    "log.cleaner.backoff.ms": 500,
    "log.cleaner.dedupe.buffer.size": 2**24,
    "log.initial.task.delay.ms": 1000,
}
LOGINS = "org.apache.kafka.common.security"


class Node:
    def __init__(self, folder, properties, storage, java=()):
        config = folder / "server.properties"
        properties = COMMON | {"log.dirs": folder / "data"} | properties
        config.write_text("".join(f"{name}={value}\n" for name, value in properties.items()))
        java = [*JAVA, *java, "-cp", f"{built('kafka')}/*:{folder.parent}"]
        storage = ["kafka.tools.StorageTool", "format", "-c", config, *storage]
        storage += ["-t", "ZWRnZWZhcmUtdGVzdHMtMQ"]
        subprocess.run([*java, *storage], check=True, capture_output=True)
        self.process = Process([*java, "kafka.Kafka", config], folder / "broker.log", cwd=folder)
        self._starts = 0

    def await_start(self):
        self._starts += 1
        self.process.wait_for(
            lambda: self.process.output().count("Kafka Server started") >= self._starts, "Kafka"
        )

    def restart(self):
        self.process.start()
        self.await_start()

    def close(self):
        self.process.stop()


class Clients:
    """Plain ones, with none of the product's code."""

    def admin(self):
        return KafkaAdminClient(bootstrap_servers=self.address)

    def producer(self, **options):
        return KafkaProducer(bootstrap_servers=self.address, **options)

    def consumer(self, topic, isolation="read_committed"):
        """At the start of the topic."""
        consumer = KafkaConsumer(
            bootstrap_servers=self.address,
            fetch_max_wait_ms=50,
            isolation_level=isolation,
            auto_offset_reset="earliest",
        )
        partitions = wait_for(lambda: consumer.partitions_for_topic(topic), f"the topic {topic}")
        consumer.assign([TopicPartition(topic, number) for number in partitions])
        return consumer


class Broker(Node, Clients):
    """Listens for plain text, TLS with SCRAM, mutual TLS, and TLS with signed tokens."""

    def __init__(self, folder):
        plain, secure, mutual, oauth, controller = (f"127.0.0.1:{free_port()}" for _ in range(5))
        self.address, self.secure_address, self.mutual_address = plain, secure, mutual
        self.oauth_address, self.signing_key = oauth, SigningKey(folder / "jwks.json")
        self.client_certificate, self.client_key = self_signed(folder, "client")
        self.certificate, key = self_signed(folder, "broker")
        keystore = folder / "keystore.pem"
        keystore.write_text(key.read_text() + self.certificate.read_text())
        listeners = (
            f"PLAINTEXT://{plain},SASL_SSL://{secure},SSL://{mutual},OAUTH://{oauth},"
            f"CONTROLLER://{controller}"
        )
        scram, bearer = f"listener.name.sasl_ssl.{MECHANISM.lower()}", "listener.name.oauth"
        keys = self.signing_key.published.as_uri()
        properties = {
            "process.roles": "broker,controller",
            "node.id": 1,
            "listeners": listeners,
            "advertised.listeners": listeners,
            "controller.quorum.bootstrap.servers": controller,
            "listener.security.protocol.map": "PLAINTEXT:PLAINTEXT,SASL_SSL:SASL_SSL,"
            "SSL:SSL,OAUTH:SASL_SSL,CONTROLLER:PLAINTEXT",
            "auto.create.topics.enable": "false",
            "offsets.topic.replication.factor": 1,
            "transaction.state.log.replication.factor": 1,
            "ssl.keystore.type": "PEM",
            "ssl.keystore.location": keystore,
            "ssl.truststore.type": "PEM",
            "ssl.truststore.location": self.client_certificate,
            "listener.name.ssl.ssl.client.auth": "required",
            "sasl.enabled.mechanisms": MECHANISM,
            f"{scram}.sasl.jaas.config": f"{LOGINS}.scram.ScramLoginModule required;",
            # A session ends after this, or when its token does, so rotated secrets show at once.
            f"{scram}.connections.max.reauth.ms": 10_000,
            f"{bearer}.oauthbearer.connections.max.reauth.ms": 3_600_000,
            f"{bearer}.sasl.enabled.mechanisms": "OAUTHBEARER",
            f"{bearer}.oauthbearer.sasl.jaas.config": (
                f"{LOGINS}.oauthbearer.OAuthBearerLoginModule required;"
            ),
            f"{bearer}.oauthbearer.sasl.server.callback.handler.class": (
                f"{LOGINS}.oauthbearer.OAuthBearerValidatorCallbackHandler"
            ),
            "sasl.oauthbearer.jwks.endpoint.url": keys,
            "sasl.oauthbearer.expected.audience": AUDIENCE,
            "sasl.oauthbearer.clock.skew.seconds": 0,
            "authorizer.class.name": "org.apache.kafka.metadata.authorizer.StandardAuthorizer",
            "super.users": "User:ANONYMOUS;User:trusted;User:CN=client",
        }
        storage = ["--standalone"]
        for user, password in PASSWORDS.items():
            storage += ["--add-scram", f"{MECHANISM}=[name={user},password={password}]"]
        allowed = f"-Dorg.apache.kafka.sasl.oauthbearer.allowed.urls={keys}"
        super().__init__(folder, properties, storage, [allowed])
        self.await_start()

    def admin_with_token(self, token):
        class Fixed(AbstractTokenProvider):
            def token(self):
                return token

        return KafkaAdminClient(
            bootstrap_servers=self.oauth_address,
            security_protocol="SASL_SSL",
            ssl_cafile=str(self.certificate),
            sasl_mechanism="OAUTHBEARER",
            sasl_oauth_token_provider=Fixed(),
        )


class ManagedCluster(Clients):
    """Three brokers, of which the first is the controller. It makes any topic that is asked for."""

    def __init__(self, folder):
        policy = Path(__file__).with_name("ManagedPolicy.java")
        subprocess.run(["javac", "-cp", f"{built('kafka')}/*", "-d", folder, policy], check=True)
        self.addresses = {number: f"127.0.0.1:{free_port()}" for number in (1, 2, 3)}
        self.address, controller = self.addresses[1], f"127.0.0.1:{free_port()}"
        self.nodes = {}
        try:
            for number, address in self.addresses.items():
                (folder / str(number)).mkdir()
                controls = f",CONTROLLER://{controller}" if number == 1 else ""
                properties = {
                    "process.roles": "broker,controller" if controls else "broker",
                    "node.id": number,
                    "listeners": f"PLAINTEXT://{address}{controls}",
                    "listener.security.protocol.map": "PLAINTEXT:PLAINTEXT,CONTROLLER:PLAINTEXT",
                    "controller.quorum.voters": f"1@{controller}",
                    "default.replication.factor": 3,
                    "create.topic.policy.class.name": "ManagedPolicy",
                }
                self.nodes[number] = Node(folder / str(number), properties, [], ["-Xmx256m"])
            for node in self.nodes.values():
                node.await_start()
        except BaseException:
            self.close()
            raise

    def close(self):
        for node in self.nodes.values():
            node.close()


def tool(name):
    """The command line of one of Kafka's own tools."""
    classes = f"{built('kafka')}/*:{built('kafka-tools')}/*"
    return [*JAVA, "-cp", classes, f"org.apache.kafka.tools.{name}"]


def install_acl_tool(folder):
    script = folder / "kafka-acls.sh"
    script.write_text(f'#!/bin/sh\nexec {shlex.join(tool("AclCommand"))} "$@"\n')
    script.chmod(0o755)


def read_to_end(consumer):
    records = []
    ends = consumer.end_offsets(list(consumer.assignment()))
    while any(consumer.position(partition) < end for partition, end in ends.items()):
        records += [record for batch in consumer.poll(100).values() for record in batch]
    return records
