"""Ways to look at finished results."""
