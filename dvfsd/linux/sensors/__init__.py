"""What dvfsd reads: one module for each kernel interface."""
