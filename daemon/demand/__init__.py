"""The demand to plan for: windows, history, forecast, margins and staleness."""
