"""What every layer uses: errors, threads and processes, progress, safe files and text."""
