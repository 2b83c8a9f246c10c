"""What the paper lacks. `Options.scaling` switches `scaling.py`, and `Options.safeguards` the rest."""
