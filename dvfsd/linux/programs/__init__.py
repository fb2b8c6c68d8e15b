"""Finding named programs, and seeing which CPUs they run on."""
