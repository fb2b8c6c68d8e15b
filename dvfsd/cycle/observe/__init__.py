"""What happened in the last step: each CPU, each program, the sources and the meter."""
