"""What dvfsd believes about the workload and the machine. No I/O."""
