"""Which statistics a run keeps for each problem, each declared once."""
