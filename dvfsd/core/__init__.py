"""Value types, units, errors, and what the daemon needs of a host. Nothing here knows a goal."""
