"""Means: whether each program gets its speed from a clamp, from a pool of CPUs, or from the shared clocks."""
