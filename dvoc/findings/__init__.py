"""What went wrong in a run. docs/findings.md gives each kind's rule."""
