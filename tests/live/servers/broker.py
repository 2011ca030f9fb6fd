"""One Apache Kafka broker, with listeners for plain text, TLS with SCRAM, and mutual TLS."""

import subprocess

from kafka import KafkaAdminClient, KafkaConsumer, KafkaProducer, TopicPartition

from tests.live.servers.processes import Process, built, free_port, self_signed, wait_for

# The first may do anything, and the second only what an ACL allows.
PASSWORDS = {"trusted": "trusted-pass-4471", "limited": "limited-pass-9035"}
MECHANISM = "SCRAM-SHA-512"


class Broker:
    def __init__(self, folder):
        plain, secure, mutual, controller = (f"127.0.0.1:{free_port()}" for _ in range(4))
        self.address, self.secure_address, self.mutual_address = plain, secure, mutual
        self.client_certificate, self.client_key = self_signed(folder, "client")
        self.certificate, key = self_signed(folder, "broker")
        keystore = folder / "keystore.pem"
        keystore.write_text(key.read_text() + self.certificate.read_text())
        listeners = (
            f"PLAINTEXT://{plain},SASL_SSL://{secure},SSL://{mutual},CONTROLLER://{controller}"
        )
        login = "org.apache.kafka.common.security.scram.ScramLoginModule required;"
        properties = {
            "process.roles": "broker,controller",
            "node.id": 1,
            "listeners": listeners,
            "advertised.listeners": listeners,
            "controller.listener.names": "CONTROLLER",
            "controller.quorum.bootstrap.servers": controller,
            "listener.security.protocol.map": "PLAINTEXT:PLAINTEXT,SASL_SSL:SASL_SSL,"
            "SSL:SSL,CONTROLLER:PLAINTEXT",
            "log.dirs": folder / "data",
            "auto.create.topics.enable": "false",
            "offsets.topic.replication.factor": 1,
            "transaction.state.log.replication.factor": 1,
            "transaction.state.log.min.isr": 1,
            "transaction.state.log.num.partitions": 1,
            "log.cleaner.backoff.ms": 500,
            "log.cleaner.dedupe.buffer.size": 2**24,
            "log.initial.task.delay.ms": 1000,
            "ssl.keystore.type": "PEM",
            "ssl.keystore.location": keystore,
            "ssl.truststore.type": "PEM",
            "ssl.truststore.location": self.client_certificate,
            "listener.name.ssl.ssl.client.auth": "required",
            "sasl.enabled.mechanisms": MECHANISM,
            f"listener.name.sasl_ssl.{MECHANISM.lower()}.sasl.jaas.config": login,
            "authorizer.class.name": "org.apache.kafka.metadata.authorizer.StandardAuthorizer",
            "super.users": "User:ANONYMOUS;User:trusted;User:CN=client",
        }
        config = folder / "server.properties"
        config.write_text("".join(f"{name}={value}\n" for name, value in properties.items()))
        java = ["java", "-Xmx1g", "-XX:+UseSerialGC", "-XX:TieredStopAtLevel=1"]
        java += ["-cp", f"{built('kafka')}/*"]
        storage = ["kafka.tools.StorageTool", "format", "--standalone", "-c", config]
        storage += ["-t", "ZWRnZWZhcmUtdGVzdHMtMQ"]
        for user, password in PASSWORDS.items():
            storage += ["--add-scram", f"{MECHANISM}=[name={user},password={password}]"]
        subprocess.run([*java, *storage], check=True, capture_output=True)
        self.process = Process([*java, "kafka.Kafka", config], folder / "broker.log", cwd=folder)
        self._starts = 0
        self._await_start()

    def restart(self):
        self.process.start()
        self._await_start()

    def close(self):
        self.process.stop()

    def admin(self):
        return KafkaAdminClient(bootstrap_servers=self.address)

    def producer(self, **options):
        return KafkaProducer(bootstrap_servers=self.address, **options)

    def consumer(self, topic, isolation="read_committed"):
        """A plain consumer at the start of the topic, with none of the product's code."""
        consumer = KafkaConsumer(
            bootstrap_servers=self.address,
            fetch_max_wait_ms=50,
            isolation_level=isolation,
            auto_offset_reset="earliest",
        )
        partitions = wait_for(lambda: consumer.partitions_for_topic(topic), f"the topic {topic}")
        consumer.assign([TopicPartition(topic, number) for number in partitions])
        return consumer

    def _await_start(self):
        self._starts += 1
        self.process.wait_for(
            lambda: self.process.output().count("Kafka Server started") >= self._starts, "Kafka"
        )


def read_to_end(consumer):
    records = []
    ends = consumer.end_offsets(list(consumer.assignment()))
    while any(consumer.position(partition) < end for partition, end in ends.items()):
        records += [record for batch in consumer.poll(100).values() for record in batch]
    return records
