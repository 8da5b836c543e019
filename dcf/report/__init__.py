"""report.html, and the plots in it."""
