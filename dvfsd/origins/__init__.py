"""Goals that others than the administrator state: for a pod, a Slurm job, or a command of their own."""
