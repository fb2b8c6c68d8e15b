"""Clamps and pools on a Linux host: what stands in their way, how they are made, and who waits for a CPU."""
