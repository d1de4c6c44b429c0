"""One HTML file that needs no other, with each figure also as a PDF beside it."""

import base64
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import jinja2

import bm_env
from experiments.report.drawing import Drawing
from experiments.tables import Table


@dataclass(frozen=True)
class Section:
    title: str
    parts: Sequence[str | Table | Drawing]


def page_files(title: str, sections: Sequence[Section]) -> dict[str, str | bytes]:
    """report.html and the figures, by their paths in a folder."""
    files: dict[str, str | bytes] = {}

    def picture(drawing: Drawing) -> str:
        files[f"figures/{drawing.name}.pdf"] = drawing.render("pdf")
        return base64.b64encode(drawing.render("png")).decode()

    source = Path(__file__).with_name("page.html").read_text(encoding="utf-8")
    template = jinja2.Environment(autoescape=True, trim_blocks=True).from_string(source)
    page = template.render(
        title=title, sections=sections, picture=picture, version=bm_env.__version__
    )
    return files | {"report.html": page}
