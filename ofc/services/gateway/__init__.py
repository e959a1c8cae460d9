"""The IP gateway. `device`, `host`, `table` and `runner` are its shell, and the rest is pure."""
