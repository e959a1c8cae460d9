"""The IP gateway. `device`, `host` and `runner` are its shell, and the rest is pure."""
