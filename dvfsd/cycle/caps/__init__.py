"""The caps on power, temperature and frequency. They win over every goal, and never fail open."""
