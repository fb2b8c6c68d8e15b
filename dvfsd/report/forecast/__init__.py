"""What a goal would save, estimated from a host that is only being watched."""
