"""The persisted run: stages in order, with resume, a lock and a cluster."""
