"""The insurer's view: portfolios of drivers, books that balance, scenarios side by side."""
