"""What only the leader does: schedule plans, publish them, steer requests, and report."""
