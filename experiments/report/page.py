"""A report as one self-contained HTML file."""

import base64
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path

import jinja2
from matplotlib.text import Text

import bm_env
from bm_env.display import Table
from experiments.report.drawing import Drawing
from experiments.report.glossary import Glossary

PagePart = str | Table | Drawing


@dataclass(frozen=True)
class Section:
    title: str
    parts: Sequence[PagePart]


def page_files(
    title: str,
    finding: str,
    sections: Sequence[Section],
    progress: Callable[[float], object] = lambda share: None,
) -> dict[str, str | bytes]:
    """report.html and the figures, by their paths in a folder.

    The page opens with the `finding`. `progress` gets the share drawn.
    """
    count = sum(isinstance(part, Drawing) for section in sections for part in section.parts)
    files: dict[str, str | bytes] = {}

    def picture(drawing: Drawing) -> str:
        files[f"figures/{drawing.name}.pdf"] = drawing.render("pdf")
        progress(len(files) / count)
        return _png(drawing)

    text = _render(title, finding, sections, picture, with_pdf=True)
    return files | {"report.html": text}


def page_text(title: str, finding: str, sections: Sequence[Section]) -> str:
    """The page alone."""
    return _render(title, finding, sections, _png, with_pdf=False)


def _png(drawing: Drawing) -> str:
    return base64.b64encode(drawing.render("png")).decode()


def _texts_of(part: PagePart) -> list[str]:
    if isinstance(part, Drawing):
        return [part.caption, *(each.get_text() for each in part.figure.findobj(Text))]
    if isinstance(part, Table):
        return [part.title, *part.columns, *(cell for row in part.cells()[0] for cell in row)]
    return [part]


def _render(
    title: str,
    finding: str,
    sections: Sequence[Section],
    picture: Callable[[Drawing], str],
    with_pdf: bool,
) -> str:
    source = Path(__file__).with_name("page.html").read_text(encoding="utf-8")
    template = jinja2.Environment(autoescape=True, trim_blocks=True).from_string(source)
    glossary = Glossary()
    return template.render(
        title=title,
        finding=finding,
        explain=lambda part: glossary.first_in(_texts_of(part)),
        sections=sections,
        picture=picture,
        with_pdf=with_pdf,
        version=bm_env.__version__,
    )
