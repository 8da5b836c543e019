"""What every part shares: blocks of a trial, reductions over them, seeded draws and errors."""
