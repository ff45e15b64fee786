"""What people read when a run ends: the terminal's lines and report.html."""
