"""What everything else builds on: units, results, findings, the jackknife and small numerics."""
