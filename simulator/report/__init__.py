"""Reports: each one page of HTML and inline SVG, which needs no script and no network."""

from simulator.report.run_page import write_report

__all__ = ["write_report"]
