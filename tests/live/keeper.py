"""What a broker's operator does to a market's topics, with none of the product's code."""

from contextlib import closing

from kafka import TopicPartition, errors
from kafka.admin import ConfigResource, NewPartitions

from tests.live.servers.processes import wait_for


class Keeper:
    def __init__(self, site):
        self._site = site
        self.admin = site.resources.enter_context(closing(site.broker.admin()))

    def name(self, topic):
        return f"{self._site.name}.{topic}"

    def described(self, topic):
        return self.admin.describe_topics([self.name(topic)])[0]

    def create(self, topic, **how):
        self.admin.create_topics({self.name(topic): how}, wait_for_metadata=True)

    def delete(self, topic):
        """Return once it is gone, or someone has made it anew."""
        before = self.described(topic)["topic_id"]
        self.admin.delete_topics([self.name(topic)])
        wait_for(lambda: self.described(topic)["topic_id"] != before, f"{topic} to go")

    def remake(self, topic):
        self.delete(topic)
        self.create(topic, num_partitions=1)

    def trim(self, topic, offset):
        self.admin.delete_records({TopicPartition(self.name(topic), 0): offset})

    def grow(self, topic, count):
        self.admin.create_partitions({self.name(topic): NewPartitions(count)})
        wait_for(lambda: len(self.described(topic)["partitions"]) == count, "the partitions")

    def configure(self, topic, configs):
        self.admin.alter_configs([ConfigResource("TOPIC", self.name(topic), configs)])
        wait_for(lambda: configs.items() <= self.configs(topic).items(), "the new settings")

    def configs(self, topic):
        resource = ConfigResource("TOPIC", self.name(topic))
        try:
            found = self.admin.describe_configs([resource], config_filter="all")
        except errors.UnknownTopicOrPartitionError:
            return {}
        return {key: entry["value"] for key, entry in found["topic"][self.name(topic)].items()}
