"""The saving, measured by comparing steered time with time under the host's own settings."""
