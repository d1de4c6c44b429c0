"""How a command's answer leaves the program."""

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from experiments import terminal
from experiments.ownership import prepare, write_files
from experiments.tables import Table, to_json

FORMAT = 1


def answer(content: dict[str, Any], parts: Sequence[str | Table], as_json: bool) -> None:
    if as_json:
        print(to_json({"format": FORMAT} | content), end="")
        return
    for part in parts:
        if isinstance(part, Table):
            terminal.show(part)
        else:
            terminal.say(f"\n{part}")


def export(
    out: Path | None,
    tables: Callable[[], Sequence[Table]],
    draw: Callable[[Any], Any] | None = None,
) -> None:
    """`draw` is handed the module of figures, which is slow to import and so loaded only here."""
    if out is None:
        return
    prepare(out)
    files: dict[str, Any] = {f"{table.name}.csv": table.to_csv() for table in tables()}
    if draw:
        from experiments.report import exact

        drawing = draw(exact)
        files |= {f"{drawing.name}.{form}": drawing.render(form) for form in ("png", "pdf")}
    earlier = write_files(out, files)
    terminal.note(f"Wrote {', '.join(files)} in {out}. {earlier}".strip())
