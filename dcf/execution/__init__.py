"""Running tasks: on threads, on processes, on a scheduler or through Slurm."""
