"""Tables, and their storage."""
