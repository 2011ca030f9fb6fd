"""Work on the bus: reading events, and committing state and records together."""
