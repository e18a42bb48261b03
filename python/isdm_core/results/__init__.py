"""What a fit gives: tables, totals, maps and checks."""
