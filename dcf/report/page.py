"""The report: one self-contained page."""

import html

from dcf.store.files import write_file
from dcf.views.results import Results


def write_report(results: Results) -> str:
    """Write report.html in the results' folder, and give its location."""
    url = f"{results.path}/report.html"
    page = f'<!doctype html><meta charset="utf-8"><pre>{html.escape(results.summary())}</pre>'
    write_file(url, page.encode())
    return url
