"""The business case: what Edgefare would have earned on a trace, beside a fixed plan."""
