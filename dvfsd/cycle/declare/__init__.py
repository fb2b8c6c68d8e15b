"""Which workloads there are just now: one list, whoever declared them."""
