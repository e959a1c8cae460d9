"""Reading what users write: TOML documents, named choices and spreadsheets.

Pure. It may import `wire` and the plain modules of `protocol`.
"""
