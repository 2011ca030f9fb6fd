"""The commands: the only place that wires adapters to the daemon."""
