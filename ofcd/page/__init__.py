"""The live page that a browser gets at the metrics address. It may import `routing`."""
