"""The snapshots of POD, and their eigenproblem."""
