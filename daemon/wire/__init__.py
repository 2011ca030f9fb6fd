"""Topics, events and records: all that a provider's program needs, and nothing else."""
