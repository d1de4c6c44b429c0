"""A report as one self-contained HTML file."""

import base64
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path

import jinja2

import bm_env
from bm_env.display import Table
from experiments.report.drawing import Drawing

PagePart = str | Table | Drawing


@dataclass(frozen=True)
class Section:
    title: str
    parts: Sequence[PagePart]


def page_files(
    title: str,
    sections: Sequence[Section],
    progress: Callable[[float], object] = lambda share: None,
) -> dict[str, str | bytes]:
    """report.html and the figures, by their paths in a folder. `progress` gets the share drawn."""
    count = sum(isinstance(part, Drawing) for section in sections for part in section.parts)
    files: dict[str, str | bytes] = {}

    def picture(drawing: Drawing) -> str:
        files[f"figures/{drawing.name}.pdf"] = drawing.render("pdf")
        progress(len(files) / count)
        return _png(drawing)

    text = _render(title, sections, picture, with_pdf=True)
    return files | {"report.html": text}


def page_text(title: str, sections: Sequence[Section]) -> str:
    """The page alone."""
    return _render(title, sections, _png, with_pdf=False)


def _png(drawing: Drawing) -> str:
    return base64.b64encode(drawing.render("png")).decode()


def _render(
    title: str, sections: Sequence[Section], picture: Callable[[Drawing], str], with_pdf: bool
) -> str:
    source = Path(__file__).with_name("page.html").read_text(encoding="utf-8")
    template = jinja2.Environment(autoescape=True, trim_blocks=True).from_string(source)
    return template.render(
        title=title,
        sections=sections,
        picture=picture,
        with_pdf=with_pdf,
        version=bm_env.__version__,
    )
