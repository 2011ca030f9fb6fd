"""The paper's experiments: its random markets, sweeps over any market, and its figures."""
