"""The papers' tables and figures, recomputed. docs/papers.md explains each difference."""

from experiments.papers import charpentier, morocco, reporting

PAPERS = {
    "charpentier": charpentier.section,
    "reporting": reporting.section,
    "morocco": morocco.section,
}
