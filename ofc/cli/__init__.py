"""The `ofc` command: flags in `main` and `lab_flags`, a module for each family of commands, and
their output.

It may import all of `ofc` and `protocol`. Nothing else in `ofc` imports click, or prints.
"""
