"""Sockets, files, names, the clock and the terminal: all of `protocol` that is not pure.

It may import the rest of `protocol`. Only `command` imports click.
"""
