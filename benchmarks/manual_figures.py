"""Draw the figures of the manual's worked pages, or of those that are named, by running their code."""

import re
import sys
from pathlib import Path

import matplotlib.pyplot as plt

DOCS = Path(__file__).parents[1] / "docs"


def draw(page: Path) -> None:
    """An image that follows a block of code is the last figure that the code has made."""
    names: dict = {}
    for code, image in re.findall(
        r"^```python\n(.*?)^```\n(?:\n!\[[^]]*\]\((\S+)\))?", page.read_text(), re.S | re.M
    ):
        exec(code, names)
        if image:
            plt.savefig(DOCS / image, dpi=90)


if __name__ == "__main__":
    for name in sys.argv[1:] or ["regression", "series", "questionnaires", "networks", "images"]:
        draw(DOCS / f"{name}.md")
