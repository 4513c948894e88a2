"""From block sums to measured cumulants and their errors."""
