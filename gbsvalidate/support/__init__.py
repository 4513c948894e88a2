"""What every layer shares: errors, limits, threads and safe writing."""
