"""The IP gateway. `device`, `host`, `table`, `changes`, `exit` and `runner` are its shell.

The rest is pure.
"""
