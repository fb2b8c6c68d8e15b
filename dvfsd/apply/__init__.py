"""What must be written to the host, and when the host has its own settings back."""
