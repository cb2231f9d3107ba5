"""One self-contained HTML page about a run. Every text in it is escaped, whatever its source."""

import base64
import io
from collections.abc import Mapping
from html import escape
from typing import Any

from .figures import figures_of
from .offline import Run
from .summary import error_lines

_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; max-width: 1100px; margin: 2em auto; padding: 0 1em; }
img { width: 100%; }
h2 { font-size: 1.15em; margin-top: 1.8em; }
table { border-collapse: collapse; }
th, td { text-align: left; vertical-align: top; padding: .15em 1.5em .15em 0; }
th { font-weight: normal; color: #555; }
.errors { font-size: 1.15em; font-weight: 600; margin: .2em 0; }
.columns { display: flex; flex-wrap: wrap; gap: 0 4em; }
"""


def render_report(run: Run, summary: Mapping[str, Any]) -> str:
    title = escape(f"{summary['parameters']['estimator']} on {run.bag.name}")
    parts = [
        f'<!DOCTYPE html><html lang="en"><meta charset="utf-8"><title>{title}</title>',
        f"<style>{_STYLE}</style><h1>{title}</h1><p>{escape(summary['features'])}</p>",
        *(f'<p class="errors">{escape(line)}</p>' for line in error_lines(dict(summary))),
    ]
    if "node" in summary:
        parts.append(_section("The same flight through the ROS 2 node", summary["node"]))
    if summary["warnings"]:
        parts.append(_section("Warnings", summary["warnings"]))
    for caption, figure in figures_of(run):
        picture = io.BytesIO()
        figure.savefig(picture, format="png", dpi=110)
        data = base64.b64encode(picture.getvalue()).decode()
        caption = escape(caption)
        parts.append(f'<h2>{caption}</h2><img alt="{caption}" src="data:image/png;base64,{data}">')
    parts += [
        '<div class="columns">',
        _section("Health", {**summary["health"], "topics": summary["topics"]}),
        _section("At the end", summary["final_status"]),
        f"</div><details><summary>Parameters</summary>{_table(summary['parameters'])}</details>",
        "</html>",
    ]
    return "\n".join(parts)


def _section(title: str, values: Mapping[str, Any]) -> str:
    return f"<section><h2>{escape(title)}</h2>{_table(values)}</section>"


def _table(values: Mapping[str, Any]) -> str:
    rows = (f"<tr><th>{escape(key)}<td>{_cell(value)}" for key, value in values.items())
    return f"<table>{''.join(rows)}</table>"


def _cell(value: Any) -> str:
    if isinstance(value, Mapping):
        return _table(value) if value else "none"
    if isinstance(value, tuple | list):
        return ", ".join(map(_cell, value))
    if value is None:
        return "none"
    return f"{value:.4g}" if isinstance(value, float) else escape(str(value))
