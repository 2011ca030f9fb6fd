"""What a plan means: its accounts, its reasons, and its outcome under other demand."""
