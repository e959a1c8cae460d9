"""The IP gateway. `device` and `runner` are its shell, and the rest is pure."""
