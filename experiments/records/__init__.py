"""What a result holds, as typed records, and the one edge where they become JSON."""
