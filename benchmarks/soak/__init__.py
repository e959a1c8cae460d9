"""A network that uses everything, under faults. `__main__` says what it does and checks."""
