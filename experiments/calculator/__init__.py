"""One self-contained page on which a driver without Python can ask whether to claim."""

from experiments.calculator.page import calculator_page

__all__ = ["calculator_page"]
