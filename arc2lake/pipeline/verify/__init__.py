"""Find the damage in a lake, and mend it."""
