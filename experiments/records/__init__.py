"""What a result holds, as typed records, and their conversion to JSON."""
