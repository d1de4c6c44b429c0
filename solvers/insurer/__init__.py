"""The insurer's view: portfolios of drivers, break-even premiums, and scenario comparisons."""
