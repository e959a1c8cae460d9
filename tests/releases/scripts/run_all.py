"""Reads a JSON list of commands, runs them in this process, and writes a list of their outputs."""

import io
import json
import runpy
import sys
from contextlib import redirect_stdout

outputs = []
for command in json.load(sys.stdin):
    sys.argv = command
    with redirect_stdout(io.StringIO()) as output:
        try:
            runpy.run_module(command[0], run_name="__main__")
        except SystemExit as end:
            if end.code:
                sys.exit(f"{' '.join(command)} exited with {end.code}")
    outputs.append(output.getvalue())
print(json.dumps(outputs))
