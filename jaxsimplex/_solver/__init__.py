"""The driver that all methods share: steps, rounds, statuses and the loop."""
