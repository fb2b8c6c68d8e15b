"""What each clock gets, from the needs of all who share it, and from the caps."""
