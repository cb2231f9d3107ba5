"""The manual's code blocks and command lines."""

import re
import shlex
from pathlib import Path

ROOT = Path(__file__).parents[2]
PAGES = {path.name: path for path in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]}


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", PAGES[page].read_text(), re.S)


def commands(page, *start):
    """Return the words of each of a page's command lines that begins so."""
    lines = "".join(blocks(page, "sh")).replace("\\\n", " ").splitlines()
    split = (shlex.split(line, comments=True) for line in lines)
    return [words for words in split if tuple(words[: len(start)]) == start]


def launch_lines():
    """Return the launch file and the arguments of each `ros2 launch` of this package."""
    start = "ros2", "launch", "se23_estimator"
    return [words[3:] for page in PAGES for words in commands(page, *start)]
