"""Whether each promise was kept, what stands in the way, and who used the energy."""
