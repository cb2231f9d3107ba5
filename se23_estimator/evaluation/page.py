"""The parts of a self-contained HTML page. Every text is escaped, whatever its source."""

import base64
import io
import re
from collections.abc import Iterable, Sequence
from html import escape
from typing import Any, NamedTuple

_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; max-width: 1100px; margin: 1em auto; padding: 0 1em; }
img { width: 100%; }
h1 { font-size: 1.5em; overflow-wrap: anywhere; }
h2 { font-size: 1.2em; margin-top: 1.8em; }
h3 { font-size: 1em; margin: 1.4em 0 .3em; }
table { border-collapse: collapse; }
th, td { text-align: left; vertical-align: top; padding: .15em 1.5em .15em 0; }
th { font-weight: normal; color: #555; }
thead th, .advice td { border-bottom: 1px solid #ddd; padding-block: .4em; }
.verdict { border-left: 6px solid; padding: .6em 1em; }
.verdict p { margin: .2em 0; }
.verdict p:first-child { font-size: 1.25em; font-weight: 600; }
.good { border-color: #2e7d32; background: #edf7ed; }
.fair { border-color: #b26a00; background: #fff6e5; }
.poor { border-color: #c62828; background: #fdecea; }
.columns { display: flex; flex-wrap: wrap; gap: 0 4em; }
code { background: #f2f2f2; user-select: all; }
details { margin: 1.5em 0; }
"""
_TO_PASTE = re.compile(r"ros2 run tf2_ros .*? --child-frame-id [^\s,]+|&lt;origin .*?/&gt;")
"""In text that is already escaped."""


class Verdict(NamedTuple):
    grade: str
    """good, fair or poor."""
    lines: list[str]
    """The first is the headline."""


def page(title: str, verdict: Verdict, parts: Iterable[str]) -> str:
    lines = "".join(map(paragraph, verdict.lines))
    return "\n".join([
        f'<!DOCTYPE html><html lang="en"><meta charset="utf-8"><title>{escape(title)}</title>',
        f"<style>{_STYLE}</style><h1>{escape(title)}</h1>",
        f'<div class="verdict {verdict.grade}">{lines}</div>',
        *parts,
        "</html>",
    ])  # fmt: skip


def heading(text: str) -> str:
    return f"<h2>{escape(text)}</h2>"


def paragraph(text: str) -> str:
    return f"<p>{escape(text)}</p>"


def labelled(rows: Iterable[tuple[str, str]]) -> str:
    cells = "".join(f"<tr><th>{escape(label)}<td>{escape(value)}" for label, value in rows)
    return f"<table>{cells}</table>"


def table(header: Sequence[str], rows: Iterable[Sequence[str]], kind: str = "") -> str:
    top = "".join(f"<th>{escape(name)}" for name in header)
    body = "".join("<tr>" + "".join(f"<td>{_with_code(cell)}" for cell in row) for row in rows)
    return f'<table class="{kind}"><thead><tr>{top}<tbody>{body}</table>'


def advice(warnings: dict[str, str], drops: dict[str, int]) -> str:
    """Set out warnings, each of which reads "what happened; what to do".

    A cure gets no full stop, since it may end in a command or a value to paste.
    """
    rows = []
    for cause, message in warnings.items():
        happened, _, cure = message.partition("; ")
        count = f" ({drops[cause]:,} dropped)" if drops.get(cause) else ""
        rows.append(
            [
                _capitalised(f"{happened}{count}."),
                _capitalised(cure or "nothing, if that is expected"),
            ]
        )
    return heading("What to do") + table(("What happened", "What to do"), rows, "advice")


def columns(sections: Iterable[tuple[str, str]]) -> str:
    parts = "".join(f"<section><h3>{escape(name)}</h3>{body}</section>" for name, body in sections)
    return f'<div class="columns">{parts}</div>'


def folded(title: str, body: str) -> str:
    return f"<details><summary>{escape(title)}</summary>{body}</details>"


def picture(caption: str, figure: Any) -> str:
    """Take a matplotlib figure."""
    png = io.BytesIO()
    figure.savefig(png, format="png", dpi=110)
    data, caption = base64.b64encode(png.getvalue()).decode(), escape(caption)
    return f'<h3>{caption}</h3><img alt="{caption}" src="data:image/png;base64,{data}">'


def _with_code(text: str) -> str:
    return _TO_PASTE.sub(r"<code>\g<0></code>", escape(text))


def _capitalised(text: str) -> str:
    first = text.partition(" ")[0].rstrip(":,")
    return text[0].upper() + text[1:] if first.isalpha() else text
