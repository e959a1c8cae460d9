"""The built-in scenarios. Listing them takes none of the lab's packages."""

from pathlib import Path

FOLDER = Path(__file__).parent


def built_in() -> dict[str, Path]:
    return {path.stem: path for path in sorted(FOLDER.glob("*.toml"))}
